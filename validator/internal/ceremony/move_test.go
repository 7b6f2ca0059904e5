package ceremony

import (
	"context"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

// mover is an old cluster of two validators, and what its operators bring.
type mover struct {
	*world
	origin    *cluster.Origin
	shares    [][]tbls.SecretKey       // by holder
	histories map[int]slashing.History // by new operator
}

func newMover(t *testing.T, software cluster.Software, threshold int, xs ...int) *mover {
	m := &mover{
		world: newWorld(t), origin: &cluster.Origin{Software: software, Threshold: userfile.Uint(threshold)},
		shares: make([][]tbls.SecretKey, len(xs)), histories: map[int]slashing.History{},
	}
	for _, x := range xs {
		m.origin.Holders = append(m.origin.Holders,
			cluster.Holder{X: userfile.Uint(x), Encrypted: make([]userfile.Hex, 2)})
	}
	for range 2 {
		key := tbls.GenerateKey()
		values := must(tbls.Split(key, slices.Max(xs), threshold))
		validator := cluster.Validator{PublicKey: key.PublicKey()}
		for holder, x := range xs {
			m.shares[holder] = append(m.shares[holder], values[x-1])
			validator.Shares = append(validator.Shares, values[x-1].PublicKey())
		}
		m.origin.Validators = append(m.origin.Validators, validator)
	}
	m.adjust = func(_ string, c *Config) {
		c.Bring = func(_ context.Context, self int) (shares []tbls.SecretKey, _ slashing.History, _ error) {
			if movers := m.origin.Movers(); self < len(movers) {
				shares = m.shares[movers[self]]
			}
			history, _ := m.origin.HistoryOf(m.histories[self])
			return shares, history, nil
		}
	}
	return m
}

func (m *mover) planMove(network string) *Plan {
	terms := m.firstPlan().Terms
	terms.Network = must(cluster.ParseNetwork(network))
	return PlanOf(must(cluster.NewMove(terms, m.origin)))
}

// voted gives an operator a history under its shares' keys, with one vote of each validator.
func (m *mover) voted(operator int, root phase0.Root, source, target phase0.Epoch) {
	history := slashing.History{GenesisValidatorsRoot: root, Validators: map[tbls.PublicKey]slashing.Watermarks{}}
	for _, validator := range m.origin.Validators {
		history.Validators[validator.Shares[operator]] = slashing.Watermarks{Attested: true,
			Source: source, Target: target}
	}
	m.histories[operator] = history
}

func (m *mover) checkStopped(plan *Plan, words string) {
	m.Helper()
	for i, err := range m.hold(plan) {
		refused(m.T, err, words)
		if files := must(os.ReadDir(m.dir(plan.Operators[i].Name))); len(files) != 1 {
			m.Errorf("operator %d has more than its identity: %v", i, files)
		}
	}
}

func TestMoveKeepsTheValidators(t *testing.T) {
	for name, c := range map[string]struct {
		software  cluster.Software
		threshold int
		xs        []int
		leftOut   bool
		kept      bool
	}{
		"Charon's shares stay":  {cluster.Charon, 3, []int{1, 2, 3, 4}, false, true},
		"another threshold":     {cluster.Charon, 2, []int{1, 2, 3, 4}, false, false},
		"three and a newcomer":  {cluster.Charon, 2, []int{1, 2, 3}, false, false},
		"one left out, one new": {cluster.Charon, 3, []int{1, 2, 3, 4}, true, false},
		"SSV's IDs":             {cluster.SSV, 3, []int{2, 9, 10, 31}, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				m := newMover(t, c.software, c.threshold, c.xs...)
				m.origin.Holders[1].LeftOut = c.leftOut
				plan := m.planMove("0x00000001")
				check(t, m.hold(plan)...)
				moved := m.checkDone(plan)
				m.checkShares(moved)
				if moved.Validators[1].PublicKey != m.origin.Validators[1].PublicKey || len(m.deposits("a")) > 0 {
					t.Error("the validators changed")
				}
				if kept := reflect.DeepEqual(moved.Validators, m.origin.Validators); kept != c.kept || !moved.Split {
					t.Errorf("shares kept: %v; watched for doppelgangers: %v", kept, moved.Split)
				}
			})
		})
	}
}

func TestMoveMergesHistoriesOrTakesTheFloor(t *testing.T) {
	for bringers, want := range map[int]slashing.Watermarks{
		4: {Attested: true, Source: 13, Target: 20},
		3: {Attested: true, Source: 99, Target: 100, Proposed: true, Slot: 101*32 - 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			m := newMover(t, cluster.Charon, 3, 1, 2, 3, 4)
			chain, _ := must(cluster.ParseNetwork("hoodi")).Chain()
			time.Sleep(time.Until(chain.Genesis.Add(100 * 32 * chain.SlotDuration)))
			for i := range bringers {
				m.voted(i, chain.GenesisValidatorsRoot, phase0.Epoch(10+i), phase0.Epoch(20-i))
			}
			check(t, m.hold(m.planMove("hoodi"))...)
			for _, name := range []string{"a", "d"} {
				if got := m.history(name); got != want ||
					strings.Contains(m.said[name], "nothing is signed") != want.Proposed {
					t.Errorf("with %d histories, %s has %+v", bringers, name, got)
				}
			}
		})
	}
}

func TestMoveStopsBeforeItWritesAnything(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMover(t, cluster.Charon, 3, 1, 2, 3, 4)
		plan := m.planMove("0x00000001")
		own := m.shares[2]
		m.shares[2] = []tbls.SecretKey{own[0], m.shares[1][1]}
		m.checkStopped(plan, "c does not hold the share of Charon's operator 2 in validator "+
			m.origin.Validators[1].PublicKey.String())
		m.shares[2] = nil
		m.checkStopped(plan, "c sent no proof")
		m.shares[2] = own
		m.voted(0, phase0.Root{1}, 1, 2)
		m.voted(3, phase0.Root{2}, 1, 2)
		m.checkStopped(plan, "the records of d: the slashing history is of another chain")

		plan = m.planMove("hoodi")
		m.voted(0, plan.Network.GenesisValidatorsRoot(), 1, 1<<40)
		refused(t, m.join(plan, "a"), "lies in the future")
	})
}

func TestKilledMoveIsTakenUpAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMover(t, cluster.SSV, 3, 2, 9, 10, 31)
		plan := m.planMove("0x00000001")
		var once sync.Once
		m.tamper = func(l *link, _ int, _ header, message []byte) []byte {
			if l.self == 1 && must(readJournal(m.dir("b"))).Step == committed {
				once.Do(l.kill)
			}
			return message
		}
		check(t, m.each(plan, func(name string) error {
			if err := m.join(plan, name); name != "b" {
				return err
			}
			return m.join(plan, name)
		})...)
		m.checkShares(m.checkDone(plan))
		if !strings.Contains(m.said["a"], "keys of an earlier run") {
			t.Errorf("the move was not taken up: %s", m.said["a"])
		}
	})
}
