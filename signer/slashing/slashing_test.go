package slashing

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	bolt "go.etcd.io/bbolt"
	"pgregory.net/rapid"

	"github.com/alea-dv/dvnode/signer/tbls"
)

var (
	testChain = Chain{phase0.Root{7}, time.Unix(1_600_000_000, 0), time.Second, 8}
	late      = atSlot(1 << 30)
	alice     = tbls.PublicKey{1}
	bob       = tbls.PublicKey{2}
)

func atSlot(slot int) time.Time { return testChain.Genesis.Add(time.Duration(slot) * time.Second) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func unbound(t testing.TB) (*DB, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "slashing.db")
	check(t, Create(path, phase0.Root{}))
	return reopen(t, nil, path), path
}

func bound(t testing.TB) (*DB, string) {
	t.Helper()
	db, path := unbound(t)
	check(t, db.Bind(testChain))
	return db, path
}

func reopen(t testing.TB, db *DB, path string) *DB {
	t.Helper()
	if db != nil {
		check(t, db.Close())
	}
	db, err := Open(path)
	check(t, err)
	db.bolt.NoSync = true
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func block(slot phase0.Slot, root byte) Intent {
	return Intent{Validator: alice, Block: true, Slot: slot, SigningRoot: phase0.Root{root}}
}

func vote(source, target phase0.Epoch, root byte) Intent {
	return Intent{Validator: alice, Source: source, Target: target, SigningRoot: phase0.Root{root}}
}

// expect takes a + for each intent that must be approved, and a - for each that must be refused.
func expect(t *testing.T, db *DB, now time.Time, want string, intents ...Intent) {
	t.Helper()
	refusals, err := db.Approve(now, intents)
	check(t, err)
	for i, refusal := range refusals {
		if want[i] == '+' && refusal != nil || want[i] == '-' && !errors.Is(refusal, ErrSlashable) {
			t.Errorf("intent %d: want %c, got %v", i, want[i], refusal)
		}
	}
}

func TestRulesHoldAcrossARestart(t *testing.T) {
	db, path := bound(t)
	expect(t, db, late, "++-+-", block(0, 1), vote(0, 0, 1), block(0, 2), block(0, 1), vote(0, 0, 2))
	expect(t, db, late, "++", block(9, 3), vote(4, 6, 3))
	db = reopen(t, db, path)
	expect(t, db, late, "+--+", block(9, 3), block(9, 4), block(8, 3), block(10, 4))
	expect(t, db, late, "+------+", vote(4, 6, 3), vote(4, 6, 4), vote(5, 6, 3), vote(3, 7, 4), vote(5, 5, 4),
		vote(9, 8, 4), vote(0, 0, 1), vote(4, 7, 4))
	other := vote(0, 1, 5)
	other.Validator = bob
	expect(t, db, late, "-+", vote(0, 1, 5), other)
}

func TestNothingFarAheadOfTheClock(t *testing.T) {
	db, _ := bound(t)
	expect(t, db, atSlot(-100), "--++", block(9, 1), vote(0, 2, 1), block(8, 1), vote(0, 1, 1))
	expect(t, db, atSlot(20), "---++", block(29, 2), vote(1, 4, 2), vote(1, 1<<64-1, 2), block(28, 2), vote(1, 3, 2))
}

// Whatever is approved, with imports in between, is never slashable by the consensus rules.
func TestNeverApprovesASlashablePair(t *testing.T) {
	db, _ := bound(t)
	runs := 0
	rapid.Check(t, func(t *rapid.T) {
		runs++
		key := tbls.PublicKey{byte(runs), byte(runs >> 8), byte(runs >> 16)}
		var signed []Intent
		for range 25 {
			next := Intent{Validator: key, Block: rapid.Bool().Draw(t, "block")}
			marks := Watermarks{Proposed: next.Block, Attested: !next.Block}
			if next.Block {
				next.Slot = phase0.Slot(rapid.IntRange(0, 9).Draw(t, "slot"))
			} else {
				next.Target = phase0.Epoch(rapid.IntRange(0, 9).Draw(t, "target"))
				next.Source = phase0.Epoch(rapid.IntRange(0, int(next.Target)).Draw(t, "source"))
			}
			next.SigningRoot = phase0.Root{1, byte(next.Slot), byte(next.Source), byte(next.Target),
				rapid.ByteMax(1).Draw(t, "root")}
			if rapid.IntRange(0, 5).Draw(t, "elsewhere") == 5 {
				marks.Slot, marks.Source, marks.Target = next.Slot, next.Source, next.Target
				if err := db.Import(History{testChain.GenesisValidatorsRoot,
					map[tbls.PublicKey]Watermarks{key: marks}}); err != nil {
					t.Fatal(err)
				}
				signed = append(signed, next)
				continue
			}
			refusals, err := db.Approve(late, []Intent{next})
			if err != nil {
				t.Fatal(err)
			}
			if refusals[0] != nil {
				continue
			}
			for _, old := range signed {
				double := old.Slot == next.Slot && old.Target == next.Target && old.SigningRoot != next.SigningRoot
				surround := old.Source < next.Source && next.Target < old.Target || next.Source < old.Source &&
					old.Target < next.Target
				if old.Block == next.Block && (double || surround) {
					t.Fatalf("approved %+v after %+v", next, old)
				}
			}
			signed = append(signed, next)
		}
	})
}

func TestChainIsPinned(t *testing.T) {
	db, path := unbound(t)
	if _, err := db.Approve(late, []Intent{block(1, 1)}); err == nil {
		t.Error("approved before the chain is known")
	}
	if db.Bind(Chain{}) == nil {
		t.Error("bound to a chain with no clock")
	}
	check(t, db.Bind(testChain))
	db = reopen(t, db, path)
	other := Chain{phase0.Root{8}, late, time.Second, 8}
	if err := db.Bind(other); !errors.Is(err, errOtherChain) || db.Health() != nil {
		t.Errorf("bound to another chain: %v", err)
	}
	expect(t, db, late, "+", block(100, 1)) // by the first chain's clock
}

func TestOpenRefuses(t *testing.T) {
	db, path := bound(t)
	expect(t, db, late, "+", block(0x02030405, 1))
	if _, err := Open(path); !errors.Is(err, ErrInUse) {
		t.Errorf("in use: %v", err)
	}
	if err := Create(path, phase0.Root{}); !errors.Is(err, fs.ErrExist) {
		t.Errorf("created again: %v", err)
	}
	check(t, db.Close())
	whole, err := os.ReadFile(path)
	check(t, err)
	page := os.Getpagesize()
	flip := func(at int) []byte {
		damaged := bytes.Clone(whole)
		damaged[at] ^= 1
		return damaged
	}
	for name, content := range map[string][]byte{
		"first meta page":  flip(40), // whichever is the newer, bbolt would go back to before the block
		"second meta page": flip(page + 40),
		"missing":          nil,
		"empty":            {},
		"text":             []byte("not a database"),
		"truncated":        whole[:2*page],
		"wiped pages":      append(bytes.Clone(whole[:2*page]), make([]byte, len(whole)-2*page)...),
		"flipped bit":      bytes.ReplaceAll(whole, []byte{2, 3, 4, 5}, []byte{2, 3, 4, 4}),
	} {
		path := filepath.Join(t.TempDir(), "slashing.db")
		if content != nil {
			check(t, os.WriteFile(path, content, 0o600))
		}
		_, err := Open(path)
		if after, _ := os.ReadFile(path); !errors.Is(err, ErrLost) || !bytes.Equal(after, content) {
			t.Errorf("%s: %v, with %d bytes left", name, err, len(after))
		}
	}

	db = reopen(t, nil, path)
	check(t, db.bolt.Update(func(tx *bolt.Tx) error {
		return tx.Bucket([]byte(nodeBucket)).Put([]byte(versionKey),
			[]byte{2})
	}))
	check(t, db.Close())
	if _, err := Open(path); !errors.Is(err, errNewer) || errors.Is(err, ErrLost) {
		t.Errorf("a later version: %v", err)
	}
}

func TestAMachinesFaultIsNotALostDatabase(t *testing.T) {
	for _, cause := range []error{syscall.ENOMEM, syscall.ENOLCK, &fs.PathError{Op: "open", Err: syscall.EACCES}} {
		if err := whyUnopened("slashing.db", cause); errors.Is(err, ErrLost) || !errors.Is(err, cause) {
			t.Errorf("%v: %v", cause, err)
		}
	}
}

func manyVotes(count int, target phase0.Epoch) []Intent {
	intents := make([]Intent, count)
	for i := range intents {
		intents[i] = vote(target, target, 1)
		intents[i].Validator = tbls.PublicKey{byte(i), byte(i >> 8), 9}
	}
	return intents
}

func TestFailedWriteApprovesAndImportsNothing(t *testing.T) {
	db, _ := bound(t)
	intents := manyVotes(2000, 1)
	db.bolt.MaxSize = 1
	if refusals, err := db.Approve(late, intents); !errors.Is(err, errUnwritable) || refusals != nil ||
		!errors.Is(db.Health(), errUnwritable) {
		t.Fatalf("a full disk: %v", err)
	}
	history := History{GenesisValidatorsRoot: testChain.GenesisValidatorsRoot}
	for _, intent := range intents {
		history.raise(intent.Validator, Watermarks{Attested: true, Target: 50})
	}
	if err := db.Import(history); !errors.Is(err, errUnwritable) {
		t.Fatalf("a full disk: %v", err)
	}
	db.bolt.MaxSize = 0
	expect(t, db, late, strings.Repeat("+", len(intents)), manyVotes(len(intents), 0)...)
	check(t, db.Health())
}

func TestSizeStaysFlat(t *testing.T) {
	db, _ := bound(t)
	var early int64
	for slot := range 2000 {
		part := slot % 8 * 32
		expect(t, db, late, strings.Repeat("+", 32), manyVotes(256, phase0.Epoch(slot/8))[part:part+32]...)
		check(t, db.RecordSlot(phase0.Slot(slot)))
		check(t, db.bolt.View(func(tx *bolt.Tx) error {
			if slot == 100 {
				early = tx.Size()
			} else if slot > 100 && tx.Size() > early {
				t.Fatalf("grew from %d to %d bytes by slot %d", early, tx.Size(), slot)
			}
			return nil
		}))
	}
}

func TestRecordedSlotNeverGoesDown(t *testing.T) {
	db, path := bound(t)
	if _, ok := db.LastRecordedSlot(); ok {
		t.Error("a new database has a slot")
	}
	check(t, errors.Join(db.RecordSlot(9), db.RecordSlot(3)))
	if slot, ok := reopen(t, db, path).LastRecordedSlot(); !ok || slot != 9 {
		t.Errorf("slot %d", slot)
	}
}

func TestRecoveryRefusesUpToThePresentEpoch(t *testing.T) {
	db, path := unbound(t)
	check(t, db.Recover(atSlot(42)))
	if _, err := db.Export([]tbls.PublicKey{alice}); err == nil {
		t.Error("exported without the floor")
	}
	db = reopen(t, db, path)
	check(t, db.Bind(testChain))
	check(t, db.Recover(atSlot(3))) // lowers nothing
	if slot, _ := db.LastRecordedSlot(); slot != 43 {
		t.Errorf("it may have spoken up to slot %d", slot)
	}
	history, err := db.Export([]tbls.PublicKey{bob})
	if want := (Watermarks{Proposed: true, Slot: 47, Attested: true, Source: 4, Target: 5}); err != nil ||
		history.Validators[bob] != want {
		t.Errorf("exported %+v: %v", history, err)
	}
	expect(t, db, late, "--++", block(47, 1), vote(4, 5, 1), block(48, 1), vote(4, 6, 1))
	check(t, db.Recover(atSlot(48)))
	expect(t, db, late, "--", block(48, 1), vote(4, 6, 1))

	db, _ = bound(t)
	check(t, db.Recover(atSlot(-1)))
	expect(t, db, late, "++", block(0, 1), vote(0, 0, 1))
}

func TestImportNeverLowers(t *testing.T) {
	db, _ := bound(t)
	expect(t, db, late, "++", block(9, 1), vote(4, 6, 1))
	lower := History{testChain.GenesisValidatorsRoot,
		map[tbls.PublicKey]Watermarks{alice: {true, 3, true, 1, 2}, bob: {Proposed: true}}}
	check(t, db.Import(lower))
	expect(t, db, late, "++", block(9, 1), vote(4, 6, 1))
	got, err := db.Export([]tbls.PublicKey{alice, bob, {3}})
	check(t, err)
	want := map[tbls.PublicKey]Watermarks{alice: {true, 9, true, 4, 6}, bob: {Proposed: true}}
	if back, err := ParseInterchange(got.Interchange()); err != nil ||
		!reflect.DeepEqual(back, History{testChain.GenesisValidatorsRoot, want}) {
		t.Errorf("exported %s: %v", got.Interchange(), err)
	}

	foreign := History{phase0.Root{8}, map[tbls.PublicKey]Watermarks{alice: {true, 99, true, 99, 99}}}
	for _, err := range []error{db.Import(foreign), db.Plausible(foreign, late), got.Merge(foreign)} {
		if !errors.Is(err, errOtherChain) {
			t.Errorf("another chain's history: %v", err)
		}
	}
	expect(t, db, late, "+", block(10, 1))
	check(t, db.Plausible(got, atSlot(40)))
	if db.Plausible(got, atSlot(39)) == nil {
		t.Error("a target two epochs ahead is plausible")
	}
}

// BenchmarkApproveSlot records one slot's attestations, scattered among 100,000 validators, on disk.
func BenchmarkApproveSlot(b *testing.B) {
	const validators, slots = 100_000, 32
	db, _ := bound(b)
	db.bolt.NoSync = false
	history := History{GenesisValidatorsRoot: testChain.GenesisValidatorsRoot}
	intents := make([]Intent, validators)
	for i := range intents {
		_, _ = rand.Read(intents[i].Validator[:])
		history.raise(intents[i].Validator, Watermarks{Attested: true})
	}
	check(b, db.Import(history))
	for slot := 0; b.Loop(); slot++ {
		due := intents[slot%slots*validators/slots:][:validators/slots]
		for i := range due {
			due[i].Target++
		}
		refusals, err := db.Approve(late, due)
		check(b, errors.Join(append(refusals, err)...))
	}
}
