package clustertest_test

import (
	"log/slog"
	"regexp"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/devnet"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// playDevnet runs `dvnode devnet`, which brings its own cluster and chain.
func playDevnet(c *clustertest.Cluster, slots uint64, crash int) (string, error) {
	return c.Operators[0].Try(func(cmd clustertest.Command) error {
		return devnet.Run(cmd.Ctx, devnet.Config{
			Operators: 4, Validators: 2, Slots: slots, SlotTime: time.Second, Crash: crash,
			Out: cmd.Console.Out, Logger: slog.New(slog.DiscardHandler),
		})
	})
}

func TestDevnetSurvivesACrash(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Validators: 1, Manual: true}, func(c *clustertest.Cluster) {
		printed, err := playDevnet(c, 8, 1)
		c.Check(err)
		for pattern, want := range map[string]int{
			`(?m)^ +\d+ .* \d+ of \d+$`:                   8,
			`status page: http://127\.0\.0\.1:\d+`:        1,
			`operator 3 stops`:                            1,
			`the chain forks`:                             1,
			`[1-9]\d+ duties done, 0 missed, 0 slashable`: 1,
		} {
			if found := regexp.MustCompile(pattern).FindAllString(printed, -1); len(found) != want {
				c.Errorf("%s is there %d times:\n%s", pattern, len(found), printed)
			}
		}
	})
}

func TestDevnetFailsWithoutAQuorum(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Validators: 1, Manual: true}, func(c *clustertest.Cluster) {
		printed, err := playDevnet(c, 2, 2)
		if err == nil {
			c.Fatalf("it passed:\n%s", printed)
		}
		c.Says(err.Error(), "missed: only 2 of 4 operators were left, and it takes 3")
		c.Says(printed, "MISSED")
	})
}
