package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/testing/sim"
	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// participant is one operator's `dvnode dkg` or `dvnode reshare`.
type participant struct {
	testing.TB
	dir  string
	args []string
	cmd  *exec.Cmd
	log  *output
}

// start runs the command, and agrees when asked. A limit above zero is the largest file it can write.
func (p *participant) start(limitBlocks int) {
	p.cmd, p.log = command(p.Context(), binary, p.args...), new(output)
	if limitBlocks > 0 {
		limited := []string{"-c", `ulimit -f "$0" && exec "$@"`, fmt.Sprint(limitBlocks), binary}
		p.cmd = command(p.Context(), "sh", append(limited, p.args...)...)
	}
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = strings.NewReader("Yes\r\n"), p.log, p.log
	check(p, p.cmd.Start())
}

func (p *participant) awaitLine(words string) {
	p.Helper()
	deadline := time.Now().Add(longestWait)
	for ; !strings.Contains(p.log.String(), words); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.Fatalf("%s never said %q:\n%s", p.dir, words, p.log)
		}
	}
}

func (p *participant) killAndRerun() {
	_ = p.cmd.Process.Kill() // it may have ended
	_ = p.cmd.Wait()
	p.start(0)
}

func gather(t testing.TB, dirs []string, args ...string) (all []*participant) {
	for _, dir := range dirs {
		own := slices.Concat(args, []string{"--data-dir", dir, "--timeout", "5m"})
		all = append(all, &participant{TB: t, dir: dir, args: own})
	}
	return all
}

func startAll(all []*participant) []*participant {
	for _, p := range all {
		p.start(0)
	}
	return all
}

// conclude requires that all succeed, and end with the same files.
func conclude(all []*participant, files ...string) {
	for _, p := range all {
		p.Helper()
		if err := p.cmd.Wait(); err != nil {
			p.Fatalf("%s: %v\n%s", p.dir, err, p.log)
		}
		for _, file := range append(files, "cluster.json") {
			own, err := os.ReadFile(filepath.Join(p.dir, file))
			if first, _ := os.ReadFile(filepath.Join(all[0].dir, file)); err != nil || !bytes.Equal(own, first) {
				p.Fatalf("%s has another %s (%v)", p.dir, file, err)
			}
		}
	}
}

func introduce(t testing.TB, dir, address string) string {
	got := succeed(t, "identity", "--data-dir", dir, "--name", filepath.Base(dir), "--address", address)
	return strings.TrimSpace(got.Stdout)
}

// define returns four new data directories, and a dkg for each that is yet to be started.
func define(t testing.TB, addresses []string, validators int) (dirs []string, all []*participant) {
	root := t.TempDir()
	definition := filepath.Join(root, "definition.json")
	args := []string{
		"create", "definition", "--validators", fmt.Sprint(validators), "--network", chain.Minimal.Network(),
		"--fee-recipient", feeRecipient, "--withdrawal-address", feeRecipient, "--out", definition,
	}
	for i, address := range addresses {
		dirs = append(dirs, filepath.Join(root, fmt.Sprint("node", i)))
		args = append(args, "--operator", introduce(t, dirs[i], address))
	}
	succeed(t, args...)
	return dirs, gather(t, dirs, "dkg", "--definition", definition)
}

// planReplacement returns a reshare, yet to be started, that replaces the last of dirs with a newcomer.
func planReplacement(t testing.TB, dirs []string, address string, flags ...string) (string, []*participant) {
	newcomer, plan := filepath.Join(t.TempDir(), "newcomer"), filepath.Join(t.TempDir(), "plan.json")
	succeed(t, append([]string{
		"reshare", "plan", "--data-dir", dirs[0], "--remove", filepath.Base(dirs[3]),
		"--add", introduce(t, newcomer, address), "--out", plan,
	}, flags...)...)
	return newcomer, gather(t, []string{dirs[0], dirs[1], dirs[2], newcomer}, "reshare", "--plan", plan)
}

// Each run kills some participants a moment after one of them announces a step, and runs them again.
func TestCeremoniesSurviveKills(t *testing.T) {
	inParallel(t)
	steps := []string{"are here", "Making shares", "on disk", "Signing the deposits"}
	for seed := range sim.EachSeed(t, 2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			batter := func(all []*participant, step string) {
				random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
				startAll(all)[0].awaitLine(step)
				time.Sleep(time.Duration(random.IntN(30)) * time.Millisecond)
				for _, p := range all[:1+random.IntN(len(all))] {
					p.killAndRerun()
				}
			}
			dirs, all := define(t, fourAddresses(t), 2)
			batter(all, steps[seed%4])
			conclude(all, "deposit-data.json")
			newcomer, all := planReplacement(t, dirs, freeAddress(t),
				"--add-validators", "1", "--withdrawal-address", feeRecipient)
			batter(all, steps[(seed+2)%4])
			conclude(all)
			// Combining checks every share against its public key.
			succeed(t, "combine", "--out", filepath.Join(t.TempDir(), "keys"), dirs[0], dirs[2], newcomer)
		})
	}
}

func TestCeremonyWithAFullDisk(t *testing.T) {
	inParallel(t)
	dirs, all := define(t, fourAddresses(t), 2)
	startAll(all[1:])
	all[0].start(4) // room for the journal, and not for the slashing database
	if err := all[0].cmd.Wait(); err == nil {
		t.Fatalf("it finished:\n%s", all[0].log)
	}
	all[1].awaitLine("validator keys.\nWaiting for node0")
	for _, dir := range dirs {
		for _, file := range []string{"cluster.json", "deposit-data.json"} {
			if _, err := os.Stat(filepath.Join(dir, file)); err == nil {
				t.Errorf("%s has %s already", dir, file)
			}
		}
	}
	all[0].start(0)
	conclude(all, "deposit-data.json")
}

// BenchmarkCeremony times four processes from their start until all have their deposit data.
func BenchmarkCeremony(b *testing.B) {
	for _, validators := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(validators, "-validators"), func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				_, all := define(b, fourAddresses(b), validators)
				b.StartTimer()
				conclude(startAll(all), "deposit-data.json")
			}
		})
	}
}
