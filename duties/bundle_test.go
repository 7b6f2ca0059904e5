package duties

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer/tbls"
)

type testPart = altair.SyncCommitteeContribution

func votesOfPart(c *testPart) (eth.Votes, error) {
	return eth.Votes{Committee: c.SubcommitteeIndex, Bits: c.AggregationBits, Signature: c.Signature}, nil
}

// voters is a committee of five seats, of which validator 0 has the first and the last.
type voters struct {
	spec  *eth.Spec
	root  phase0.Root
	seats []phase0.ValidatorIndex
	keys  []tbls.SecretKey
}

func newVoters(spec *eth.Spec) voters {
	return voters{spec, phase0.Root{5}, []phase0.ValidatorIndex{0, 1, 2, 3, 0},
		[]tbls.SecretKey{tbls.GenerateKey(), tbls.GenerateKey(), tbls.GenerateKey(), tbls.GenerateKey()}}
}

// part names the seats in one set of bits, and has the signatures of those in another.
func (v voters) part(committee uint64, named, signed byte) *testPart {
	var sum blst.P2
	for seat, validator := range v.seats {
		if signed>>seat&1 == 1 {
			signature := v.keys[validator].Sign(v.root[:])
			sum.AddAssign(new(blst.P2Affine).Uncompress(signature[:]))
		}
	}
	bits := make([]byte, len(must(v.spec.Encode(&testPart{})))-8-32-8-96)
	bits[0] = named
	return &testPart{SubcommitteeIndex: committee, AggregationBits: bits, Signature: phase0.BLSSignature(sum.Compress())}
}

func (v voters) bundle(parts ...*testPart) (bundle []byte) {
	for _, p := range parts {
		encoded := must(v.spec.Encode(p))
		bundle = append(binary.LittleEndian.AppendUint32(bundle, uint32(len(encoded))), encoded...)
	}
	return bundle
}

func (v voters) electorate() electorate {
	return electorate{
		signingRoot: v.root,
		seats: func(context.Context, phase0.Slot) (beacon.Seats, error) {
			return beacon.Seats{1: v.seats, 2: v.seats}, nil
		},
		keys: func(_ context.Context, indices []phase0.ValidatorIndex) (map[phase0.ValidatorIndex]phase0.BLSPubKey, error) {
			keys := map[phase0.ValidatorIndex]phase0.BLSPubKey{}
			for _, index := range indices {
				keys[index] = phase0.BLSPubKey(v.keys[index].PublicKey())
			}
			return keys, nil
		},
	}
}

func TestWhichBundleIsSupportedAndWhen(t *testing.T) {
	v := newVoters(ethtest.Spec(t, time.Now(), ethtest.Values()))
	const ownVotes, due, moment = 0b00011, 4 * time.Second, 2 * time.Second
	one, two := v.part(1, ownVotes, ownVotes), v.part(2, ownVotes, ownVotes)
	refuse := func(kind *bundling[*testPart]) {
		kind.electorate.seats = func(context.Context, phase0.Slot) (beacon.Seats, error) { return nil, errors.New("no such route") }
	}
	hang := func(kind *bundling[*testPart]) {
		kind.fetch = func(ctx context.Context, _ uint64) (*testPart, error) { <-ctx.Done(); return nil, ctx.Err() }
	}
	for name, c := range map[string]struct {
		bundle  []byte
		beacon  func(*bundling[*testPart])
		verdict oneshot.Verdict
		after   time.Duration
	}{
		"the same votes":                  {v.bundle(one, two), refuse, oneshot.Valid, due},
		"other votes":                     {v.bundle(one, v.part(2, 0b01110, 0b01110)), nil, oneshot.Valid, due},
		"a validator's other seat":        {v.bundle(one, v.part(2, 0b10010, 0b10010)), nil, oneshot.Valid, due},
		"another signature":               {v.bundle(one, v.part(2, ownVotes, 0b00111)), refuse, oneshot.Invalid, due},
		"a vote that was not cast":        {v.bundle(v.part(1, 0b00111, ownVotes), two), nil, oneshot.Invalid, due},
		"a wrong voter":                   {v.bundle(one, v.part(2, 0b00111, 0b01011)), nil, oneshot.Invalid, due},
		"the other seat, wrongly signed":  {v.bundle(one, v.part(2, 0b10010, 0b00010)), nil, oneshot.Invalid, due},
		"a seat that does not exist":      {v.bundle(one, v.part(2, 0b100011, ownVotes)), nil, oneshot.Invalid, due},
		"forged beside an unknown part":   {v.bundle(v.part(1, 0b00111, ownVotes), two, v.part(3, 1, 1)), nil, oneshot.Invalid, due},
		"a committee left out":            {v.bundle(two), nil, oneshot.Valid, due + moment},
		"the beacon node cannot tell":     {v.bundle(one, v.part(2, 0b01110, 0b01110)), refuse, oneshot.Valid, due + moment},
		"the beacon node does not answer": {v.bundle(one, two), hang, oneshot.Valid, due + moment},
		"only a committee of no use":      {v.bundle(v.part(3, 1, 1)), nil, oneshot.Invalid, 0},
		"empty":                           {nil, nil, oneshot.Invalid, 0},
		"cut short":                       {v.bundle(one)[:50], nil, oneshot.Invalid, 0},
		"a committee twice":               {v.bundle(one, one), nil, oneshot.Invalid, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cluster := newTestCluster(t)
				cluster.down = map[int]bool{1: true, 2: true, 3: true}
				cluster.run(func(j *job) error {
					kind := bundling[*testPart]{
						due: due, aggregators: []aggregator{{committee: 2}, {committee: 1}, {committee: 2}}, electorate: v.electorate(), votesOf: votesOfPart,
						fetch: func(_ context.Context, committee uint64) (*testPart, error) {
							return []*testPart{1: one, 2: two}[committee], nil
						},
					}
					if c.beacon != nil {
						c.beacon(&kind)
					}
					b := bundleBallot(j, kind)
					defer time.AfterFunc(due, func() { _, _ = b.fetch(j.ctx); b.learned.Raise() }).Stop()
					var err error
					b.learned.Wait(j.ctx, func() bool { _, err = b.check(1, c.bundle); return verdictOf(err) != oneshot.NotYet })
					if took := time.Since(j.at(0)); verdictOf(err) != c.verdict || took != c.after {
						t.Errorf("after %v: %v", took, err)
					}
					return nil
				})
			})
		})
	}
}

func TestCommitteeWithoutAnAnswerCostsNoOtherItsPart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		v := newVoters(c.spec)
		c.run(func(j *job) error {
			parts, err := agree(j.ctx, j, bundleBallot(j, bundling[*testPart]{
				aggregators: []aggregator{{committee: 1}, {committee: 2}}, electorate: v.electorate(), votesOf: votesOfPart,
				fetch: func(ctx context.Context, committee uint64) (*testPart, error) {
					if committee == 1 {
						<-ctx.Done()
						return nil, ctx.Err()
					}
					return v.part(2, 1<<j.config.Self, 1<<j.config.Self), nil
				},
			}))
			if err != nil || len(parts) != 1 || parts[2] == nil || time.Since(j.at(0)) >= j.patience() {
				t.Errorf("decided %v after %v (%v)", parts, time.Since(j.at(0)), err)
			}
			return err
		})
	})
}

func TestBundleThatDiffersTooMuchIsNotLookedInto(t *testing.T) {
	judge := newForgeryJudge(&job{Engine: &Engine{config: Config{Operators: 4}}}, electorate{}, nil)
	const size = maxDifferences/8 + 1
	judge.own.Set(tallies{0: {Bits: make([]byte, size)}})
	if err := judge.check("", tallies{0: {Bits: bytes.Repeat([]byte{255}, size)}}); verdictOf(err) != oneshot.NotYet || len(judge.cases) > 0 {
		t.Errorf("%d cases, and %v", len(judge.cases), err)
	}
}

func FuzzDecodeBundle(f *testing.F) {
	v := newVoters(ethtest.Spec(f, time.Now(), ethtest.Values()))
	single := v.bundle(v.part(1, 1, 1))
	f.Add(single)
	f.Add([]byte{255, 255, 255, 255})
	f.Fuzz(func(t *testing.T, bundle []byte) {
		if parts, _, err := decodeBundle(v.spec, bundle, votesOfPart); err == nil && (len(parts) == 0 || len(parts)*len(single) != len(bundle)) {
			t.Errorf("%d parts from %d bytes", len(parts), len(bundle))
		}
	})
}
