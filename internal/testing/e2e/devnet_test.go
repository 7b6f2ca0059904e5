package e2e

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

// runDevnet runs the command with slots that suit the machine, again if other programs were in the way.
func runDevnet(t *testing.T, want int, args ...string) result {
	t.Helper()
	if testing.Short() {
		t.Skip("it runs on a real clock")
	}
	for factor, attempt := slowness(), 1; ; factor, attempt = max(factor+1, slowness()), attempt+1 {
		requireTime(t, factor)
		slot := time.Duration(factor) * time.Second
		ctx, stop := context.WithCancel(t.Context())
		crowded := make(chan bool, 1)
		go func() { crowded <- crowdedOut(ctx, slot/2) }()
		got := dvnode(t, append([]string{"devnet", "--slot-time", slot.String()}, args...)...)
		stop()
		if got.Code == want {
			return got
		}
		if attempt == attempts || !<-crowded && slowness() <= factor {
			t.Fatalf("exit code %d\n%s%s", got.Code, got.Stdout, got.Stderr)
		}
	}
}

func TestDevnetSurvivesACrash(t *testing.T) {
	got := runDevnet(t, 0, "--slots", "10", "--crash", "1")
	for pattern, want := range map[string]int{
		`(?m)^ +\d+ .* \d+ of \d+$`:                   10,
		`status page: http://127\.0\.0\.1:\d+`:        1,
		`operator 3 stops`:                            1,
		`[1-9]\d+ duties done, 0 missed, 0 slashable`: 1,
	} {
		if found := regexp.MustCompile(pattern).FindAllString(got.Stdout, -1); len(found) != want {
			t.Errorf("%s is there %d times:\n%s", pattern, len(found), got.Stdout)
		}
	}
	if got.Stderr != "" {
		t.Errorf("standard error: %s", got.Stderr)
	}
}

func TestDevnetFailsWithoutAQuorum(t *testing.T) {
	got := runDevnet(t, 1, "--slots", "2", "--crash", "2")
	if requireSentence(t, got, "missed: only 2 of 4 operators were left, and it takes 3"); !strings.Contains(got.Stdout, "MISSED") {
		t.Errorf("no slot shows a miss:\n%s", got.Stdout)
	}
}

func TestDevnetRefusesWhatItCannotRun(t *testing.T) {
	for _, flag := range []string{"--operators=3", "--operators=1000", "--validators=0", "--crash=4", "--crash=-1", "--slot-time=1ms"} {
		name, _, _ := strings.Cut(flag, "=")
		requireSentence(t, dvnode(t, "devnet", flag), name+" must be")
	}
}

func TestDevnetWithoutAnEndServesItsPageUntilInterrupted(t *testing.T) {
	long(t)
	var stdout output
	cmd := command(t.Context(), binary, "devnet", "--slots", "0", "--slot-time", fmt.Sprint(time.Duration(slowness())*time.Second))
	cmd.Stdout = &stdout
	check(t, cmd.Start())
	eventually(t, "a slot has been played", func() bool { return strings.Contains(stdout.String(), " ms, ") })
	response, err := http.Get(regexp.MustCompile(`http://\S+`).FindString(stdout.String()))
	check(t, err)
	check(t, response.Body.Close())
	check(t, cmd.Process.Signal(syscall.SIGINT))
	if err := cmd.Wait(); err != nil || response.StatusCode != http.StatusOK || !strings.Contains(stdout.String(), "0 missed") {
		t.Errorf("the page gave %s, and the command %v:\n%s", response.Status, err, &stdout)
	}
}
