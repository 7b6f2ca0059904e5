package slashing

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// used returns a database that has older copies of its records in free pages, and what it must export.
func used(t *testing.T, validators int) (db *DB, path string, keys []tbls.PublicKey, want History) {
	db, path = bound(t)
	for target := range phase0.Epoch(3) {
		expect(t, db, late, strings.Repeat("+", validators), manyVotes(validators, target)...)
	}
	for _, intent := range manyVotes(validators, 0) {
		keys = append(keys, intent.Validator)
	}
	want, err := db.Export(keys)
	check(t, err)
	return db, path, keys, want
}

// Damage may go unnoticed only where it changes nothing, as in a free page.
func TestDamagedFileIsRefusedOrLosesNothing(t *testing.T) {
	for _, validators := range []int{1, 30} { // in the root page, and below a branch page
		db, path, keys, want := used(t, validators)
		check(t, db.Close())
		whole, err := os.ReadFile(path)
		check(t, err)
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		check(t, err)
		defer file.Close()
		write := func(data []byte, at int) {
			_, err := file.WriteAt(data, int64(at))
			check(t, err)
		}
		judge := func(damage string) {
			db, err := Open(path)
			if err != nil {
				if !errors.Is(err, ErrLost) || !strings.Contains(err.Error(), path) {
					t.Fatalf("%d validators, %s: %v", validators, damage, err)
				}
				return
			}
			defer db.Close()
			if got, err := db.Export(keys); err != nil || !maps.Equal(got.Validators, want.Validators) {
				t.Errorf("%d validators, %s: it opens, with %d records: %v",
					validators, damage, len(got.Validators), err)
			}
		}

		random, page := rand.New(rand.NewPCG(1, 2)), os.Getpagesize()
		for at, b := range whole {
			// Every bit of the headers and first elements, and a sample of the rest.
			for bit := range 8 {
				if header := at%page < 48; header || at%page < 400 && random.IntN(16) == 0 || random.IntN(1000) == 0 {
					write([]byte{b ^ 1<<bit}, at)
					judge(fmt.Sprintf("bit %d of byte %d of page %d", bit, at%page, at/page))
					write([]byte{b}, at)
				}
			}
		}
		for size := len(whole) - 1; size >= 0; size -= 499 {
			check(t, file.Truncate(int64(size)))
			judge(fmt.Sprintf("cut to %d bytes", size))
		}
	}
}

func TestDamageUnderAnOpenDatabaseLowersNothing(t *testing.T) {
	db, path, keys, _ := used(t, 10)
	whole, err := os.ReadFile(path)
	check(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	check(t, err)
	defer file.Close()
	for at := 0; at < len(whole); at += os.Getpagesize() {
		if bytes.Equal(whole[at+8:at+12], []byte{leafPage, 0, 10, 0}) {
			_, err := file.WriteAt([]byte{8}, int64(at+10)) // hides the last two records
			check(t, err)
		}
	}
	if _, err := db.Export(keys); !errors.Is(err, errDamaged) {
		t.Errorf("exported: %v", err)
	}
	refusals, err := db.Approve(late, manyVotes(10, 1)[9:])
	if check(t, err); !errors.Is(refusals[0], errDamaged) {
		t.Errorf("an attestation below the watermarks: %v", refusals[0])
	}
}

// A sound file must never be taken for a damaged one, whatever shape its tree has.
func TestSoundFileOpensAtEverySize(t *testing.T) {
	db, path := bound(t)
	for i, validators := range []int{0, 1, 5, 6, 7, 22, 23, 24, 50, 700, 6000, 3} {
		expect(t, db, late, strings.Repeat("+", validators), manyVotes(validators, phase0.Epoch(i))...)
		db = reopen(t, db, path)
	}
}

func TestRecoveryRefusesToSurroundWhatWasForgotten(t *testing.T) {
	db, _ := bound(t)
	check(t, db.Recover(atSlot(42))) // It may have signed source 4 with target 5.
	expect(t, db, late, "-+", vote(3, 6, 1), vote(4, 6, 1))
}

func FuzzCheckPages(f *testing.F) {
	db, path := bound(f)
	_, err := db.Approve(late, manyVotes(30, 1))
	check(f, errors.Join(err, db.Close()))
	whole, err := os.ReadFile(path)
	check(f, err)
	f.Add(uint16(2*os.Getpagesize()+10), []byte{0xff, 0xff})
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		damaged := bytes.Clone(whole)
		copy(damaged[int(at)%len(whole):], patch)
		check(t, os.WriteFile(path, damaged, 0o600))
		file, err := os.Open(path)
		check(t, err)
		defer file.Close()
		_ = checkPages(file, os.Getpagesize()) // It must end, and not panic.
	})
}
