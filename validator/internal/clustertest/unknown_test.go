package clustertest_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

const (
	attesterRoute, proposerRoute = "/duties/attester/", "/duties/proposer/"
	syncRoute, validatorsRoute   = "/duties/sync/", "/states/head/validators"
)

func answerEmpty(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	_, _ = io.WriteString(w, `{"dependent_root":"0x`+strings.Repeat("00", 32)+`","data":[]}`)
}

func answer500(w http.ResponseWriter, _ *http.Request) {
	http.Error(w, `{"code":500,"message":"it broke"}`, http.StatusInternalServerError)
}

func answerNever(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body) // Only then does the server notice that the client has gone.
	<-r.Context().Done()
}

// spoilRoutes has the first few beacon nodes give a wrong answer on some routes, between two times in slots.
func spoilRoutes(c *clustertest.Cluster, beacons int, from, to float64, wrong http.HandlerFunc, routes ...string) {
	for number := range beacons {
		c.Beacon(number).Wrap(func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				for _, route := range routes {
					if now := c.Now(); strings.Contains(r.URL.Path, route) && from <= now && now < to {
						wrong(w, r)
						return
					}
				}
				next.ServeHTTP(w, r)
			})
		})
	}
}

// The next epoch's duties are fetched late in an epoch's first slot, here slot 8.
func TestWrongAnswerForSecondsCostsNoDuty(t *testing.T) {
	t.Parallel()
	for name, row := range map[string]struct {
		beacons int
		routes  []string
		logged  string
	}{
		"no duties":             {4, []string{attesterRoute, proposerRoute}, "leaves out 8 of 8 active validators"},
		"no duties at one node": {1, []string{attesterRoute, proposerRoute}, "cannot fetch the proposer duties"},
		"no sync duties":        {4, []string{syncRoute}, "has 0 of the 2 seats"},
		"no validators":         {4, []string{validatorsRoute}, "leaves out 8 validators that are on the chain"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			setup := clustertest.Setup{Preset: chain.Minimal, Validators: 8, House: 8, FirstSlot: 7}
			if row.routes[0] != attesterRoute {
				setup.SyncSeats = 2
			}
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				spoilRoutes(c, row.beacons, 8.6, 8.95, answerEmpty, row.routes...)
				c.Operators[3].Kill() // so that every other operator is needed
				c.NothingMissed(9, 17)
				c.Says(c.Operators[0].Log(), row.logged)
			})
		})
	}
}

func TestEmptyListOfValidatorsAtTheStartIsNotKept(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Manual: true}, func(c *clustertest.Cluster) {
		spoilRoutes(c, 4, -1, c.Now()+0.33, answerEmpty, validatorsRoute)
		for _, o := range c.Operators {
			o.Start()
		}
		c.NothingMissed(1, 3)
	})
}

func TestOneKindOfDutyThatIsUnknownCostsNoOther(t *testing.T) {
	t.Parallel()
	for name, row := range map[string]struct {
		wrong      http.HandlerFunc
		route      string
		lost, says string
	}{
		"sync duties fail":     {answer500, syncRoute, "sync_message contribution", "sync committee duties"},
		"attester duties hang": {answerNever, attesterRoute, "attestation aggregate", "attester duties"},
		"proposers hang":       {answerNever, proposerRoute, "block", "proposer duties"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			setup := clustertest.Setup{Preset: chain.Minimal, Validators: 8, House: 1, SyncSeats: 1, Manual: true}
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				spoilRoutes(c, 4, -1, 3, row.wrong, row.route)
				for _, o := range c.Operators {
					o.Start()
				}
				c.Until(2.9)
				c.Says(c.Operators[0].NotReady(), row.says+" of epoch 0 are not known")
				for kind, tally := range c.Peek(1, 2).Tallies() {
					if !strings.Contains(row.lost, kind) && tally.Expected != nil && tally.Done != *tally.Expected {
						c.Errorf("%d of %d of kind %s were done", tally.Done, *tally.Expected, kind)
					}
				}
				c.NothingMissed(5, 5)
			})
		})
	}
}

// Two of four are f+1. The slow ones answer after the others' proposals have long been in.
func TestWrongSourceTakesAQuorumHoweverSlowTheOthersAre(t *testing.T) {
	t.Parallel()
	for name, others := range map[string]chain.Faults{"slow": {DelayMS: 3000}, "down": {Down: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			setup := clustertest.Setup{Preset: chain.Minimal, Validators: 8, House: 24, FirstSlot: 21}
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				c.Until(22.9)
				c.SetBeacons(others)
				c.Beacon(0).Set(chain.Faults{WrongSource: true})
				c.Beacon(1).Set(chain.Faults{WrongSource: true})
				if report := c.Report(23, 25); report.WrongSource > 0 || *report.Attestation.Expected == 0 {
					c.Errorf("%d of %d votes had a wrong source", report.WrongSource, *report.Attestation.Expected)
				}
			})
		})
	}
}

func TestDutiesGoOnIntoTheNextEpochWithTwoBeaconNodesOutOfService(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 8, House: 24, FirstSlot: 21}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.Until(22.9)
		c.Beacon(0).Set(chain.Faults{Syncing: true})
		c.Beacon(1).Set(chain.Faults{Down: true})
		c.NothingMissed(23, 26)
	})
}
