package ceremony

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// rivals returns a plan whose newcomers could sign without any old operator, and two to abandon it for. The renewal
// does without those newcomers, and the other takes enough of them along.
func (w *world) rivals() (first, renewal, overlapping *Plan) {
	return w.plan(Change{Remove: []string{"d"}, Helpers: []string{"b", "c"}, Add: w.operators("e", "f", "g")}),
		w.plan(Change{}),
		w.plan(Change{Remove: []string{"d"}, Helpers: []string{"c"}, Add: w.operators("e", "f")})
}

// cutAt lets only some participants hear a round, and nobody what comes after it.
func (w *world) cutAt(round uint32, hearing ...int) {
	w.tamper = func(_ *link, to int, h header, message []byte) []byte {
		if h.Kind == kindFinished || h.Round > round || h.Round == round && !slices.Contains(hearing, to) {
			return nil
		}
		return message
	}
}

// finishWherePossible has every directory try --finish, with the cluster file of any that has finished.
func (w *world) finishWherePossible(plan *Plan) {
	for _, from := range plan.Operators {
		for _, operator := range plan.Participants() {
			w.locked(operator.Name, func(dir *datadir.Dir) {
				_, _ = Finish(Config{Plan: plan, Dir: dir}, filepath.Join(w.dir(from.Name), "cluster.json"))
			})
		}
	}
}

// liveClusters counts the clusters that have a threshold of operators able to sign.
func (w *world) liveClusters() (live int) {
	able := map[cluster.Hash]int{}
	for name := range strings.SplitSeq("abcdefg", "") {
		if hash := w.canSign(name); hash != (cluster.Hash{}) {
			if able[hash]++; able[hash] == w.member(name).Cluster.Threshold() {
				live++
			}
		}
	}
	return live
}

func TestAbandonedReshareAndItsSuccessorNeverBothSign(t *testing.T) {
	copyOfCluster := founded(t)
	const retired, signatures = roundRetired + reshareHistoryCost + 1, roundSignatures + reshareHistoryCost - 1
	const stored = roundStored + reshareHistoryCost
	for name, c := range map[string]struct {
		round   uint32
		hearing []int
		orders  []string
		// forget leaves the journals as the first release writes them.
		forget bool
	}{
		"only the helpers are pledged": {round: retired, orders: []string{"renew overlap"}},
		"all have signed": {signatures, []int{3}, []string{"renew half renew finish overlap", "overlap finish"},
			false},
		"the first release": {signatures, []int{3}, []string{"renew finish"}, true},
	} {
		for _, order := range c.orders {
			bubble(t, name+": "+order, func(t *testing.T) {
				w := copyOfCluster(t)
				first, renewal, overlapping := w.rivals()
				w.adjust = func(_ string, c *Config) { c.Abandon, c.Timeout = true, 3*time.Second }
				w.cutAt(c.round, c.hearing...)
				w.hold(first)
				if c.forget {
					w.forgetPledges(first)
				}
				for move := range strings.FieldsSeq(order) {
					switch w.tamper = nil; move {
					case "finish":
						w.finishWherePossible(first)
					case "renew":
						if err := w.hold(renewal)[0]; c.round == signatures && w.canSign("a") == (cluster.Hash{}) {
							refused(t, err, "2 more of e, f, g take part")
						}
					case "overlap":
						w.hold(overlapping)
					case "half": // Only the old operators get as far as putting its keys on disk.
						w.cutAt(stored-1, 0, 1, 4)
						w.hold(overlapping)
					}
					if live := w.liveClusters(); live > 1 {
						t.Fatalf("after %s, %d clusters can sign", move, live)
					}
				}
				if w.liveClusters() != 1 {
					t.Error("no cluster can sign")
				}
			})
		}
	}
}

// A move hands the same keys over as any other from that cluster, so it binds its participants as a reshare does.
func TestSignedMoveIsNotAbandonedForOtherOperators(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMover(t, cluster.Charon, 3, 1, 2, 3, 4)
		plan := m.planMove("0x00000001")
		m.tamper = func(l *link, _ int, _ header, message []byte) []byte {
			if must(readJournal(m.dir(plan.Operators[l.self].Name))).Pledge != nil {
				return nil
			}
			return message
		}
		m.hold(plan)
		other := *plan
		other.Operators = m.operators("a", "b", "e", "f")
		m.adjust = func(_ string, c *Config) { c.Abandon = true }
		refused(t, m.join(&other, "a"), "1 more of c, d take part")
	})
}

func (w *world) forgetPledges(plan *Plan) {
	for _, participant := range plan.Participants() {
		j := must(readJournal(w.dir(participant.Name)))
		text := fmt.Sprintf(`{"format":"dvnode-ceremony","version":1,"step":%q,"plan":%q,"previous":%q,"cluster":%q}`,
			j.Step, j.Plan, j.Previous, j.Cluster)
		if j.Step == committed {
			check(w.T, os.WriteFile(filepath.Join(w.dir(participant.Name), journalName), []byte(text), 0o600))
		}
	}
}

// model is the journals of the operators a to g, without keys or a network.
type model struct {
	journals [7]journal
	// signedBy has, for the cluster of each run, the operators whose signature has left them.
	signedBy [3]quorum.Set
	plans    [3]*Plan
}

func position(o cluster.Operator) int { return int(o.Name[0] - 'a') }

// run takes all of a plan's participants through some steps, and only those in ahead through the last of them.
func (m model) run(number int, plan *Plan, steps int, ahead quorum.Set) model {
	m.plans[number] = plan
	hash := cluster.Hash{byte(number + 1)}
	for i, participant := range plan.Participants() {
		j, reached := &m.journals[position(participant)], steps
		if !ahead.Has(position(participant)) {
			reached--
		}
		if reached >= 1 {
			*j = j.restaged(cluster.Hash{}, &cluster.Cluster{Hash: hash}, plan.Deposit)
			j.Step = staging
		}
		if reached >= 2 {
			j.Step = committed
			j.releasePledge()
		}
		if helper := i >= len(plan.Operators); reached >= 3 || reached == 2 && helper {
			j.Pledge = pledgeTo(hash, plan.Operators)
			m.signedBy[number].Add(i)
		}
	}
	return m
}

// dangerous counts the clusters that could sign, if all who can run --finish do, and a faulty operator kept its shares.
func (m model) dangerous() (count int) {
	for number, plan := range m.plans {
		if plan == nil || m.signedBy[number].Len() < len(plan.Participants()) {
			continue
		}
		able := quorum.Group(len(plan.Operators)).Faults()
		for _, operator := range plan.Operators {
			if m.journals[position(operator)].canFinish(cluster.Hash{byte(number + 1)}) {
				able++
			}
		}
		if able >= plan.Threshold() {
			count++
		}
	}
	return count
}

// It plays every order of three runs of any plan, each but the last cut off at any step for any of four groups.
func TestNoOrderOfCrashesAndAbandonsLeavesTwoClusters(t *testing.T) {
	w := newWorld(t)
	var plans []*Plan
	for _, names := range []struct{ operators, helpers string }{
		{"aefg", "bc"}, {"abcd", ""}, {"abef", "c"}, {"abce", ""},
	} {
		plan := &Plan{Previous: &cluster.Cluster{Terms: cluster.Terms{Operators: w.operators("a", "b", "c", "d")}}}
		plan.Operators = w.operators(strings.Split(names.operators, "")...)
		for _, helper := range names.helpers {
			plan.Helpers = append(plan.Helpers, int(helper-'a'))
		}
		plans = append(plans, plan)
	}
	subsets := []quorum.Set{0}
	for _, group := range []quorum.Set{0b1, 0b1110, 0b110000, 0b1000000} {
		for _, subset := range subsets {
			subsets = append(subsets, subset|group)
		}
	}
	orders := 0
	var explore func(m model, number int, story string)
	explore = func(m model, number int, story string) {
		for p, plan := range plans {
			if slices.ContainsFunc(plan.Participants(), func(o cluster.Operator) bool {
				return m.journals[position(o)].Pledge.check(plan) != nil
			}) {
				continue
			}
			if orders++; m.run(number, plan, 3, ^quorum.Set(0)).dangerous() > 1 {
				t.Fatalf("two clusters can sign after %splan %d", story, p)
			}
			for steps := 1; steps <= 3 && number < 2; steps++ {
				for _, ahead := range subsets[1:] {
					next := fmt.Sprintf("%splan %d to step %d at %07b, ", story, p, steps, ahead)
					explore(m.run(number, plan, steps, ahead), number+1, next)
				}
			}
		}
	}
	explore(model{}, 0, "")
	t.Logf("%d orders", orders)
}
