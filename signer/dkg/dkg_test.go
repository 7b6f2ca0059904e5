package dkg

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// board is a perfect broadcast channel, on which edit may change what a participant posts.
type board struct {
	mu     sync.Mutex
	rounds map[int]*posts
	size   int
	edit   func(round, from int, payload []byte) []byte
}

type posts struct {
	payloads [][]byte
	missing  int
	full     chan struct{}
}

type seat struct {
	*board
	self, round int
}

func (s *seat) Broadcast(ctx context.Context, payload []byte) ([][]byte, error) {
	if len(payload) > MaxPayload {
		return nil, errors.New("too long")
	}
	s.mu.Lock()
	if s.rounds[s.round] == nil {
		s.rounds[s.round] = &posts{make([][]byte, s.size), s.size, make(chan struct{})}
	}
	p := s.rounds[s.round]
	if p.payloads[s.self] = payload; s.edit != nil {
		p.payloads[s.self] = s.edit(s.round, s.self, slices.Clone(payload))
	}
	if p.missing--; p.missing == 0 {
		close(p.full)
	}
	s.mu.Unlock()
	s.round++
	select {
	case <-p.full:
		return p.payloads, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func together[T any](participants, operators int, edit func(round, from int, payload []byte) []byte,
	act func(Party) (T, error),
) ([]T, []error) {
	b := &board{rounds: map[int]*posts{}, size: participants, edit: edit}
	results, errs := make([]T, participants), make([]error, participants)
	var all sync.WaitGroup
	for i := range participants {
		all.Go(func() {
			results[i], errs[i] = act(Party{
				Self: i, Operators: operators, Threshold: tbls.Quorum(operators), Network: &seat{board: b, self: i},
			})
		})
	}
	all.Wait()
	return results, errs
}

func generate(t *testing.T, operators, count int) []Keys {
	t.Helper()
	keys, errs := together(operators, operators, nil, func(p Party) (Keys, error) {
		return p.Generate(t.Context(), count)
	})
	checkKeys(t, keys, errs, operators, count)
	return keys
}

// checkKeys sees that all agree, that a quorum's shares make each key, and that one fewer do not.
func checkKeys(t *testing.T, keys []Keys, errs []error, operators, count int) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
	for i, k := range keys {
		if !reflect.DeepEqual(k.Validators, keys[0].Validators) || len(k.Validators) != count ||
			(k.Secrets == nil) != (i >= operators) {
			t.Fatalf("participant %d has other keys", i)
		}
	}
	for v, validator := range keys[0].Validators {
		shares := map[int]tbls.SecretKey{}
		for i := range tbls.Quorum(operators) {
			operator := (v + i) % operators
			shares[operator] = keys[operator].Secrets[v]
			secret, err := tbls.Recover(shares)
			if err != nil || shares[operator].PublicKey() != validator.Shares[operator] ||
				(secret.PublicKey() == validator.PublicKey) != (len(shares) == tbls.Quorum(operators)) {
				t.Fatalf("validator %d with %d shares: %v", v, len(shares), err)
			}
		}
	}
}

func TestGenerateInSeveralBatches(t *testing.T) {
	seen := map[tbls.PublicKey]bool{}
	for _, validator := range generate(t, 4, 252)[0].Validators {
		seen[validator.PublicKey] = true
	}
	if len(seen) != 252 {
		t.Errorf("%d different keys", len(seen))
	}
}

func TestConsensusKeySigns(t *testing.T) {
	keys, errs := together(5, 4, nil, func(p Party) (*tbls.ConsensusKey, error) {
		public, secret, err := p.GenerateConsensusKey(t.Context())
		if err != nil || p.Self == 4 {
			return nil, err
		}
		return tbls.NewConsensusKey(public, p.Self, secret)
	})
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
	signature, _ := keys[0].Combine(nil, map[int][]byte{
		0: keys[0].Share(nil), 1: keys[1].Share(nil), 3: keys[3].Share(nil),
	})
	if !keys[2].Verify(nil, signature) {
		t.Error("no signature")
	}
}

func TestReshareKeepsTheKeys(t *testing.T) {
	for name, c := range map[string]struct {
		before, after, participants int
		dealers                     map[int]int
	}{
		"replace one": {4, 4, 4, map[int]int{0: 0, 1: 1, 3: 3}},
		"renew":       {4, 4, 4, map[int]int{0: 0, 1: 1, 2: 2, 3: 3}},
		"grow":        {4, 7, 7, map[int]int{6: 0, 2: 3, 4: 1}},
		"shrink":      {7, 4, 5, map[int]int{0: 1, 1: 2, 2: 4, 3: 6, 4: 0}},
	} {
		t.Run(name, func(t *testing.T) {
			old := generate(t, c.before, 3)
			keys, errs := together(c.participants, c.after, nil, func(p Party) (Keys, error) {
				if number, deals := c.dealers[p.Self]; deals {
					return p.Reshare(t.Context(), old[number], c.dealers)
				}
				return p.Reshare(t.Context(), Keys{Validators: old[0].Validators}, c.dealers)
			})
			checkKeys(t, keys, errs, c.after, 3)
			for i, validator := range keys[0].Validators {
				if before := old[0].Validators[i]; validator.PublicKey != before.PublicKey ||
					slices.Contains(before.Shares, validator.Shares[0]) {
					t.Errorf("validator %d has a new key or an old share", i)
				}
			}
		})
	}
}

func expectFault(t *testing.T, errs []error, culprit int, deed string) {
	t.Helper()
	for i, err := range errs {
		if fault, _ := errors.AsType[*Fault](err); i != culprit &&
			(fault == nil || fault.Participant != culprit || !strings.Contains(fault.Deed, deed)) {
			t.Errorf("participant %d: %v", i, err)
		}
	}
}

func TestReshareNamesWhoHandsOverAnotherSecret(t *testing.T) {
	old := generate(t, 4, 2)
	old[2].Secrets[1] = tbls.GenerateKey()
	_, errs := together(4, 4, nil, func(p Party) (Keys, error) {
		return p.Reshare(t.Context(), old[p.Self], map[int]int{0: 0, 2: 2, 3: 3})
	})
	expectFault(t, errs, 2, "other than its old share")
}

func TestEditedMessagesNameTheirSender(t *testing.T) {
	const promise, dealing, verdict = 0, 1, 2
	for name, c := range map[string]struct {
		round int
		edit  func([]byte) []byte
		deed  string
	}{
		"short promise":     {promise, func(p []byte) []byte { return p[1:] }, "malformed promise"},
		"broken promise":    {promise, func(p []byte) []byte { p[0]++; return p }, "other commitments"},
		"weak key":          {promise, func(p []byte) []byte { clear(p[32:]); return p }, "invalid encryption key"},
		"short dealing":     {dealing, func(p []byte) []byte { return p[1:] }, "malformed dealing"},
		"undecryptable":     {dealing, func(p []byte) []byte { p[len(p)-1]++; return p }, "wrong share"},
		"complaint, no key": {verdict, func([]byte) []byte { return []byte{0} }, "complained"},
		"complaint, any key": {
			verdict, func([]byte) []byte { return append([]byte{0}, tbls.GenerateKey().Bytes()...) }, "complained",
		},
	} {
		t.Run(name, func(t *testing.T) {
			_, errs := together(4, 4, func(round, from int, payload []byte) []byte {
				if round == c.round && from == 1 {
					return c.edit(payload)
				}
				return payload
			}, func(p Party) (Keys, error) { return p.Generate(t.Context(), 2) })
			expectFault(t, errs, 1, c.deed)
		})
	}
}

// The cheat follows the protocol, but with a spoiled dealing or a complaint of its own.
func TestCheatsAreNamed(t *testing.T) {
	var outsideG1 []byte
	for x := byte(1); outsideG1 == nil; x++ {
		if candidate := append(append([]byte{0x80}, make([]byte, 46)...),
			x); new(blst.P1Affine).Uncompress(candidate) != nil {
			outsideG1 = candidate
		}
	}
	for name, c := range map[string]struct {
		spoil  func(commitments []byte, shares [][]byte)
		accuse bool
		deed   string
	}{
		"one wrong share": {spoil: func(_ []byte, shares [][]byte) { shares[3][63] ^= 1 }, deed: "wrong share"},
		"share of zero":   {spoil: func(_ []byte, shares [][]byte) { clear(shares[0]) }, deed: "wrong share"},
		"outside the subgroup": {
			spoil: func(c []byte, _ [][]byte) { copy(c[48:], outsideG1) }, deed: "not a valid point",
		},
		"off the curve":    {spoil: func(c []byte, _ [][]byte) { clear(c) }, deed: "not a valid point"},
		"false accusation": {spoil: func([]byte, [][]byte) {}, accuse: true, deed: "complained"},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			var honest sync.WaitGroup
			honest.Add(3)
			go func() {
				honest.Wait()
				cancel()
			}()
			_, errs := together(4, 4, nil, func(p Party) (Keys, error) {
				if p.Self != 1 {
					defer honest.Done()
					return p.Generate(ctx, 2)
				}
				b := &batch[blst.P1]{Party: p, job: p.freshJob(2), group: g1{}}
				commitments, shares := b.draw()
				c.spoil(commitments, shares)
				err := errors.Join(b.promise(ctx, commitments), b.deal(ctx, commitments, shares))
				var complaint []byte
				if c.accuse {
					key, _ := b.openers[2].Bytes()
					complaint = append([]byte{2}, key...)
				}
				_, _ = p.Network.Broadcast(ctx, complaint)
				return Keys{}, err
			})
			expectFault(t, errs, 1, c.deed)
		})
	}
}
