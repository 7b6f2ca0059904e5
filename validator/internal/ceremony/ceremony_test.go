package ceremony

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// The rounds of a ceremony with one batch of keys. A broadcast takes two.
const (
	roundState         = 1
	roundStored        = 15
	roundRetired       = 17
	roundDeposits      = 19
	roundSignatures    = 20
	reshareHistoryCost = 2 // a reshare's later rounds come so much later, and it has none for deposits
)

func bubble(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func TestFirstCeremony(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		plan := w.firstPlan()
		check(t, w.each(plan, func(name string) error {
			if name == "d" {
				time.Sleep(time.Minute)
			}
			return w.join(plan, name)
		})...)
		c := w.checkDone(plan)
		w.checkShares(c)
		if !strings.HasPrefix(w.said["a"], "Waiting for d.\n") {
			t.Errorf("it said %q", w.said["a"])
		}
		var deposits []struct {
			Pubkey    tbls.PublicKey
			Signature tbls.Signature
		}
		check(t, json.Unmarshal(must(os.ReadFile(w.deposits("a")[0])), &deposits))
		for i, key := range c.PublicKeys() {
			if root := must(testDeposit.SigningRoot(c.Network, key)); deposits[i].Pubkey != key ||
				!key.Verify(root[:], deposits[i].Signature) {
				t.Errorf("deposit %d is wrong", i)
			}
		}

		check(t, w.join(plan, "a")) // again, and alone
		if w.checkDone(plan).Hash != c.Hash {
			t.Error("a rerun made other keys")
		}
		refused(t, w.join(w.firstPlan(), "a"), "already belongs to cluster")
		w.operators("stranger")
		refused(t, w.join(plan, "stranger"), "has no part in this definition")
	})
}

func TestFirstCeremonyIsRunAgainAfterAKill(t *testing.T) {
	for _, round := range []uint32{roundStored, roundStored + 1, roundDeposits, roundSignatures} {
		bubble(t, fmt.Sprint("round ", round), func(t *testing.T) {
			w := newWorld(t)
			plan := w.firstPlan()
			w.killAt(round)
			errs := w.hold(plan)
			for i, operator := range plan.Operators {
				if finished := errs[i] == nil; finished != (len(w.deposits(operator.Name)) > 0) ||
					finished != (round == roundSignatures && i != 1) {
					t.Errorf("%s has deposit data %v after %v", operator.Name, w.deposits(operator.Name), errs[i])
				}
			}
			promised := must(readJournal(w.dir("a"))).Cluster
			check(t, w.hold(plan)...)
			if w.checkDone(plan).Hash != promised {
				t.Error("keys that were on every disk were replaced")
			}
		})
	}
}

func TestOthersWaitForOneThatIsRunAgain(t *testing.T) {
	for _, round := range []uint32{0, 9, roundRetired} {
		bubble(t, fmt.Sprint("round ", round), func(t *testing.T) {
			w := newWorld(t)
			plan := w.firstPlan()
			w.killAt(round)
			check(t, w.each(plan, func(name string) error {
				if name == "b" && w.join(plan, name) == nil {
					return errors.New("it was not killed")
				}
				return w.join(plan, name)
			})...)
			w.checkDone(plan)
		})
	}
}

func TestNoDepositDataUnlessAllCanStoreTheirShares(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		plan := w.firstPlan()
		obstacle := filepath.Join(w.dir("c"), "shares-password.txt")
		w.adjust = func(name string, c *Config) {
			if name == "c" { // after its own checks have passed
				c.Confirm = func(int) error { return errors.Join(os.Remove(obstacle), os.Mkdir(obstacle, 0o700)) }
			}
		}
		errs := w.hold(plan)
		refused(t, errs[0], "gave up after waiting 5m0s for c")
		for _, operator := range plan.Operators {
			if w.deposits(operator.Name) != nil || must(readJournal(w.dir(operator.Name))).Step != staging {
				t.Errorf("%s went on", operator.Name)
			}
		}
		w.adjust = nil
		check(t, os.Remove(obstacle))
		check(t, w.hold(plan)...)
		w.checkDone(plan)
		if folders := must(os.ReadDir(filepath.Join(w.dir("a"), "keys"))); len(folders) != 1 {
			t.Errorf("keys of the broken run are left: %v", folders)
		}
	})
}

func TestWhatWouldShowOnlyAfterwardsIsRefusedAtTheStart(t *testing.T) {
	withPassword := func(w *world, path string) {
		w.adjust = func(_ string, c *Config) { c.Options.PasswordFile = path }
	}
	bubble(t, "settings from the future", func(t *testing.T) {
		w := newWorld(t)
		plan := w.firstPlan()
		plan.Settings.Timestamp = userfile.Uint(time.Now().Add(time.Hour).Unix())
		refused(t, w.join(plan, "a"), "in the future")
	})
	bubble(t, "a password that would protect nothing", func(t *testing.T) {
		w := newWorld(t)
		plan, path := w.firstPlan(), filepath.Join(w.root, "password")
		check(t, os.WriteFile(path, []byte("correct horse"), 0o600))
		refused(t, w.join(plan, "a"), "gave up")
		withPassword(w, path)
		refused(t, w.join(plan, "a"), "not locked")
	})
	bubble(t, "a password that can be read only once", func(t *testing.T) {
		w := newWorld(t)
		path := filepath.Join(w.root, "pipe")
		check(t, syscall.Mkfifo(path, 0o600))
		withPassword(w, path)
		refused(t, w.join(w.firstPlan(), "a"), "cannot be a pipe")
	})
	bubble(t, "keys that the node could not read", func(t *testing.T) {
		w := newWorld(t)
		plan := w.firstPlan()
		if os.Chown(w.dir("a"), 4321, 4321) != nil {
			t.Skip("only root can give a folder away")
		}
		refused(t, w.join(plan, "a"), "sudo -u '#4321'")
	})
}

func TestFinishAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		plan := w.firstPlan()
		w.deafenAtTheEnd(roundSignatures)
		if errs := w.hold(plan); errs[0] != nil || errs[1] == nil {
			t.Fatal(errs)
		}
		refused(t, w.join(w.firstPlan(), "b"), "--abandon")
		w.locked("b", func(dir *datadir.Dir) {
			file := filepath.Join(w.dir("a"), "cluster.json")
			_, err := Finish(Config{Plan: w.firstPlan(), Dir: dir}, file)
			refused(t, err, "has no keys from this ceremony")
			must(Finish(Config{Plan: plan, Dir: dir}, file))
		})
		w.checkDone(plan)
	})
}

func TestLiarsAreNamed(t *testing.T) {
	start := binary.Size(header{})
	for name, c := range map[string]struct {
		round uint32
		lie   func(w *world, message []byte, id [sha256.Size]byte) []byte
		deed  string
	}{
		"two faces": {roundState, func(w *world, message []byte, id [sha256.Size]byte) []byte {
			message[start+signatureSize] ^= 1
			statement := (&session{id: id}).statement(roundState, new(sha256.Sum256(message[start+signatureSize:]))[:])
			copy(message[start:], must(datadir.ReadIdentity(w.dir("c"))).Sign(statement))
			return message
		}, "c told different things to different operators"},
		"wrong signature": {roundState, func(_ *world, m []byte, _ [sha256.Size]byte) []byte { m[start]++; return m },
			"c sent a message with a wrong signature"},
		"no signature": {roundState, func(_ *world, m []byte, _ [sha256.Size]byte) []byte { return m[:start] },
			"c sent a message without"},
		"false witness": {roundState + 1,
			func(_ *world, m []byte, _ [sha256.Size]byte) []byte { m[start]++; return m }, "c misreported"},
		"short echo": {roundState + 1, func(_ *world, m []byte, _ [sha256.Size]byte) []byte { return m[:start+1] },
			"c sent a malformed echo"},
		"other processes": {0, func(_ *world, m []byte, _ [sha256.Size]byte) []byte { m[len(m)-1]++; return m },
			"a and c keep hearing from different runs of d"},
		"deposit share": {roundDeposits, func(_ *world, m []byte,
			_ [sha256.Size]byte) []byte {
			m[len(m)-1]++
			return m
		}, "c sent a wrong partial signature"},
	} {
		bubble(t, name, func(t *testing.T) {
			w := newWorld(t)
			plan := w.firstPlan()
			var id [sha256.Size]byte
			w.tamper = func(l *link, to int, h header, message []byte) []byte {
				if l.self != 2 || to != 0 || h.Kind != kindRound {
					return message
				}
				if h.Round == 0 {
					id = sessionID(h.Plan, h.Attempt, message[start:])
				}
				if h.Round == c.round {
					return c.lie(w, message, id)
				}
				return message
			}
			for i, err := range w.hold(plan) {
				if refused(t, err, c.deed); w.deposits(plan.Operators[i].Name) != nil {
					t.Error("there is deposit data")
				}
			}
		})
	}
}

func TestAnotherDefinitionIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		plan := w.firstPlan()
		w.adjust = func(name string, c *Config) {
			if name == "c" {
				c.Plan = new(*plan)
				c.Plan.Deposit.WithdrawalAddress[0]++
			}
		}
		for _, err := range w.hold(plan) {
			refused(t, err, "all must use the same file")
			refused(t, err, "c has ")
		}
	})
}

func TestReshare(t *testing.T) {
	copyOfCluster := founded(t)
	replaceD := func(w *world) *Plan { return w.plan(Change{Remove: []string{"D"}, Add: w.operators("e")}) }

	bubble(t, "replaces one that is absent, with history and new validators", func(t *testing.T) {
		w := copyOfCluster(t)
		w.signed("a", slashing.Watermarks{Proposed: true, Slot: 700})
		w.signed("c", slashing.Watermarks{Attested: true, Source: 98, Target: 99})
		old := w.member("a")
		plan := w.plan(Change{Remove: []string{"b"}, Add: w.operators("e"), NewValidators: 1})
		check(t, w.hold(plan)...)
		c := w.checkDone(plan)
		w.checkShares(c)
		if c.Operators[1].Name != "e" || len(c.Validators) != 3 || old.CheckNotRetired() == nil ||
			len(w.deposits("a")) != 2 {
			t.Errorf("operators %s, with %d validators", nameList(c.Operators), len(c.Validators))
		}
		if text := string(must(os.ReadFile(w.deposits("e")[0]))); strings.Count(text, `"pubkey"`) != 1 ||
			!strings.Contains(text, c.Validators[2].PublicKey.String()[2:]) {
			t.Errorf("deposit data %s", text)
		}
		for _, operator := range c.Operators {
			if got := w.history(operator.Name); got != (slashing.Watermarks{Proposed: true, Slot: 700, Attested: true,
				Source: 98, Target: 99}) {
				t.Errorf("%s has history %+v", operator.Name, got)
			}
		}
		refused(t, w.join(must(NewPlan(plan.Previous, Change{Settings: c.Settings})), "a"),
			"make a plan from the cluster as it is now")
	})

	bubble(t, "with a helper, whose shares are then of no more use", func(t *testing.T) {
		w := copyOfCluster(t)
		plan := w.plan(Change{Remove: []string{"c"}, Helpers: []string{"d"}, Add: w.operators("e", "f", "g"),
			NewValidators: 1})
		check(t, w.hold(plan)...)
		w.checkShares(w.checkDone(plan))
		check(t, w.join(plan, "d"))
		refused(t, w.join(must(NewPlan(plan.Previous, Change{Settings: plan.Settings})), "d"), "were retired")
	})

	bubble(t, "needs a quorum of keystores", func(t *testing.T) {
		w := copyOfCluster(t)
		check(t, os.RemoveAll(filepath.Join(w.member("b").KeysPath(), "shares")))
		refused(t, w.hold(replaceD(w))[0], "put back the keystores of b")
		plan := w.plan(Change{})
		check(t, w.hold(plan)...)
		w.checkShares(w.checkDone(plan))
	})

	bubble(t, "refuses a history that would lock a validator out", func(t *testing.T) {
		w := copyOfCluster(t)
		w.signed("c", slashing.Watermarks{Attested: true, Target: 1 << 60})
		plan := replaceD(w)
		for _, err := range w.hold(plan) {
			refused(t, err, "cannot take over the records of c")
		}
		if w.canSign("a") != plan.Previous.Hash {
			t.Error("the old shares were retired")
		}
	})

	bubble(t, "refuses a source that cannot be justified yet", func(t *testing.T) {
		w := copyOfCluster(t)
		w.signed("a", slashing.Watermarks{})
		w.signed("c", slashing.Watermarks{Attested: true, Source: 100, Target: 101}) // in epoch 100
		for _, err := range w.hold(replaceD(w)) {
			refused(t, err, "has the source 100, which cannot be justified yet")
		}
	})

	bubble(t, "does not let approvals by identity count again", func(t *testing.T) {
		w := copyOfCluster(t)
		check(t, w.member("b").RequireEndorsements())
		plan := replaceD(w)
		check(t, w.hold(plan)...)
		for _, operator := range plan.Operators {
			if !w.member(operator.Name).EndorsementsRequired() {
				t.Errorf("they count at %s", operator.Name)
			}
		}
	})

	last := uint32(roundSignatures + reshareHistoryCost - 1)
	for round := uint32(roundStored + reshareHistoryCost); round <= last; round += 2 {
		bubble(t, fmt.Sprint("never leaves two signers after a kill in round ", round), func(t *testing.T) {
			w := copyOfCluster(t)
			plan := replaceD(w)
			w.killAt(round)
			w.hold(plan)
			able := []cluster.Hash{w.canSign("a"), w.canSign("b"), w.canSign("c"), w.canSign("e")}
			old := slices.Contains(able, plan.Previous.Hash)
			if next := slices.Contains(able, must(readJournal(w.dir("a"))).Cluster); old && next ||
				next != (round == last) {
				t.Errorf("the directories can sign for %v", able)
			}
			if old { // the cluster carries on meanwhile
				w.signed("b", slashing.Watermarks{Proposed: true, Slot: 750})
			}
			check(t, w.hold(plan)...)
			if w.checkDone(plan); old && w.history("e").Slot != 750 {
				t.Error("the newcomer lacks what was signed between the runs")
			}
		})
	}

	bubble(t, "goes on without a newcomer that vanished after the old shares were retired", func(t *testing.T) {
		w := copyOfCluster(t)
		plan := replaceD(w)
		w.killAt(roundRetired + reshareHistoryCost)
		w.hold(plan)
		check(t, os.RemoveAll(filepath.Join(w.dir("e"), "keys")))
		refused(t, w.hold(plan)[0], "e lacks the keys that it confirmed")
		other := w.plan(Change{Remove: []string{"d"}, Add: w.operators("f")})
		refused(t, w.join(other, "a"), "--abandon")
		w.adjust = func(_ string, c *Config) { c.Abandon = true }
		check(t, w.hold(other)...)
		w.checkShares(w.checkDone(other))
	})

	t.Run("plans", func(t *testing.T) { testPlans(copyOfCluster(t)) })
}

func testPlans(w *world) {
	previous := w.member("a").Cluster
	for words, change := range map[string]Change{
		"choose from a, b, c, d": {Remove: []string{"z"}},
		"at least 4 operators":   {Remove: []string{"d"}},
		"name 1 of those":        {Remove: []string{"c", "d"}, Add: w.operators("e", "f")},
		"both removed and added": {Remove: []string{"d"}, Add: w.operators("d")},
		"same identity":          {Add: w.operators("e", "e")},
		"withdrawal address":     {NewValidators: 1},
	} {
		change.Settings = previous.Settings
		_, err := NewPlan(previous, change)
		refused(w.T, err, words)
	}

	plan := w.plan(Change{Helpers: []string{"d"}, Add: w.operators("e"), NewValidators: 1})
	text := string(must(plan.Encode()))
	read := func(from, to string) (*Plan, error) {
		path := filepath.Join(w.root, "plan.json")
		check(w.T, os.WriteFile(path, []byte(strings.Replace(text, from, to, 1)), 0o600))
		return ReadPlan(path)
	}
	if must(read(`"name": "e"`, `"name": "e\u0301"`)).Hash() != must(read(`"name": "e"`, `"name": "é"`)).Hash() {
		w.Error("two spellings of one name give two plans")
	}
	if must(read("{\n", "\uFEFF{\r\n")).Hash() != plan.Hash() ||
		must(read(`"new_validators": 1`, `"new_validators": "2"`)).Hash() == plan.Hash() {
		w.Error("the hash does not follow the meaning")
	}
	for _, c := range [][3]string{
		{`"0x00000001"`, `"hoodi"`, "another network"},
		{`"split": false`, `"split": true`, "damaged or was edited"},
		{`"previous": {`, `"other": {`, "damaged or was edited"},
		{`"helpers": [`, `"helpers": [0,`, "must be an operator that leaves"},
		{`"helpers": [`, `"helpers": [9,`, "must be an operator that leaves"},
	} {
		_, err := read(c[0], c[1])
		refused(w.T, err, c[2])
	}
	for _, p := range []*Plan{plan, w.firstPlan()} {
		shown := regexp.MustCompile(`^\w+ +((?:[0-9a-f]{4} ){9}[0-9a-f]{4})\b`).FindStringSubmatch(p.Describe())
		if shown == nil || !strings.HasPrefix(p.Hash().String(), "0x"+strings.ReplaceAll(shown[1], " ", "")) {
			w.Errorf("the first line lacks 160 bits of the hash in groups: %.80q", p.Describe())
		}
	}
	for _, words := range []string{"Leaving        d\n", "Joining        e\n", testDeposit.WithdrawalAddress.String()} {
		if !strings.Contains(plan.Describe(), words) {
			w.Errorf("%q is not in %s", words, plan.Describe())
		}
	}
}
