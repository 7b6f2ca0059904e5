package dkg

import (
	"bytes"
	"context"
	"crypto/hpke"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/internal/parallel"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// job is a batch of keys to make. Here and below, a dealer is named by its position in dealers.
type job struct {
	dealers []int // participants
	count   int
	secret  func(key int) *blst.Scalar // what this participant shares, if it deals

	// In a reshare: what the whole key must be, and each dealer's part of it.
	publicKey  func(key int) []byte
	publicPart func(key, dealer int) []byte
}

// sharedKey is one result, with its points compressed.
type sharedKey struct {
	public []byte
	shares [][]byte
	secret tbls.SecretKey
}

// batch is the state of one job.
type batch[P any] struct {
	Party
	job
	group group[P]

	openers  []hpke.PrivateKey // by dealer
	promises [][]byte          // by participant: a hash of its commitments, then its encryption keys
	dealings [][]byte          // by dealer: its commitments, then each operator's encrypted shares
}

func run[P any](ctx context.Context, p Party, g group[P], j job) ([]sharedKey, error) {
	if p.Threshold < 2 || p.Threshold > p.Operators || p.Operators > tbls.MaxOperators ||
		len(j.dealers) > tbls.MaxOperators {
		return nil, fmt.Errorf("cannot share a key %d of %d", p.Threshold, p.Operators)
	}
	b := &batch[P]{Party: p, job: j, group: g}
	commitments, shares := b.draw()
	if err := b.promise(ctx, commitments); err != nil {
		return nil, err
	}
	if err := b.deal(ctx, commitments, shares); err != nil {
		return nil, err
	}
	keys := make([]sharedKey, b.count)
	if err := parallel.Try(b.count, func(key int) error { return b.sumCommitments(key, &keys[key]) }); err != nil {
		return nil, err
	}
	complaint, err := b.receive(keys)
	if err != nil {
		return nil, err
	}
	complaints, err := b.Network.Broadcast(ctx, complaint)
	if err != nil {
		return nil, err
	}
	for accuser, complaint := range complaints {
		if len(complaint) > 0 {
			return nil, b.judge(accuser, complaint)
		}
	}
	return keys, nil
}

func (b *batch[P]) commitmentsSize() int { return b.count * b.Threshold * b.group.size() }
func (b *batch[P]) sealedSize() int      { return b.count*scalarSize + sealOverhead }

// draw picks this participant's polynomials, and returns their commitments and each operator's shares.
func (b *batch[P]) draw() (commitments []byte, shares [][]byte) {
	if !slices.Contains(b.dealers, b.Self) {
		return nil, nil
	}
	commitments = make([]byte, b.commitmentsSize())
	for range b.Operators {
		shares = append(shares, make([]byte, b.count*scalarSize))
	}
	parallel.Each(b.count, func(key int) {
		coefficients := []*blst.Scalar{b.secret(key)}
		for len(coefficients) < b.Threshold {
			coefficients = append(coefficients, randomScalar())
		}
		for degree, coefficient := range coefficients {
			copy(item(commitments, key*b.Threshold+degree, b.group.size()), b.group.commit(coefficient))
		}
		for operator := range shares {
			copy(item(shares[operator], key, scalarSize), secretShare(coefficients, operator).Serialize())
		}
	})
	return commitments, shares
}

// promiseOf names the participant, so that nobody can repeat another's promise and then its commitments.
func promiseOf(participant int, commitments []byte) []byte {
	hash := sha256.New()
	fmt.Fprintf(hash, "dvnode/dkg-promise/1\n%d\n", participant)
	hash.Write(commitments)
	return hash.Sum(nil)
}

func (b *batch[P]) promise(ctx context.Context, commitments []byte) (err error) {
	payload := promiseOf(b.Self, commitments)
	for range b.dealers {
		opener, err := sealKEM().GenerateKey()
		if err != nil {
			return err
		}
		b.openers, payload = append(b.openers, opener), append(payload, opener.PublicKey().Bytes()...)
	}
	if b.promises, err = b.Network.Broadcast(ctx, payload); err != nil {
		return err
	}
	for participant, promise := range b.promises {
		if len(promise) != len(payload) {
			return &Fault{participant, "sent a malformed promise"}
		}
	}
	return nil
}

func (b *batch[P]) sealKey(operator, dealer int) []byte {
	return item(b.promises[operator][sha256.Size:], dealer, sealKeySize)
}

func (b *batch[P]) deal(ctx context.Context, commitments []byte, shares [][]byte) error {
	payload := commitments
	for operator, plain := range shares {
		sealed, err := seal(b.sealKey(operator, slices.Index(b.dealers, b.Self)), plain)
		if err != nil {
			return &Fault{operator, "sent an invalid encryption key"}
		}
		payload = append(payload, sealed...)
		clear(plain)
	}
	all, err := b.Network.Broadcast(ctx, payload)
	if err != nil {
		return err
	}
	for _, participant := range b.dealers {
		dealing := all[participant]
		if len(dealing) != b.commitmentsSize()+b.Operators*b.sealedSize() {
			return &Fault{participant, "sent a malformed dealing"}
		}
		if !bytes.HasPrefix(b.promises[participant], promiseOf(participant, dealing[:b.commitmentsSize()])) {
			return &Fault{participant, "sent other commitments than it had promised"}
		}
		b.dealings = append(b.dealings, dealing)
	}
	return nil
}

// commitments returns a dealer's commitments for one key, or nil if one is not on the curve.
func (b *batch[P]) commitments(key, dealer int) []*P {
	points := make([]*P, b.Threshold)
	for degree := range points {
		points[degree] = b.group.decode(item(b.dealings[dealer], key*b.Threshold+degree, b.group.size()))
		if points[degree] == nil {
			return nil
		}
	}
	return points
}

// sumCommitments works out a key's public part. Only the sums are checked, and single dealers only to
// find who spoiled one.
func (b *batch[P]) sumCommitments(key int, result *sharedKey) error {
	sums := make([]*P, b.Threshold)
	for degree := range sums {
		sums[degree] = new(P)
	}
	for dealer := range b.dealers {
		points := b.commitments(key, dealer)
		if points == nil {
			return b.findBadCommitment(key)
		}
		for degree, point := range points {
			b.group.add(sums[degree], point)
		}
	}
	result.public = b.group.encode(sums[0])
	if !b.allValid(sums) || b.publicKey != nil && !bytes.Equal(result.public, b.publicKey(key)) {
		return b.findBadCommitment(key)
	}
	for operator := range b.Operators {
		result.shares = append(result.shares, b.group.encode(publicShare(b.group, sums, operator)))
	}
	return nil
}

func (b *batch[P]) allValid(points []*P) bool {
	return points != nil && !slices.ContainsFunc(points, func(point *P) bool { return !b.group.valid(point) })
}

func (b *batch[P]) findBadCommitment(key int) error {
	for dealer, participant := range b.dealers {
		points := b.commitments(key, dealer)
		if !b.allValid(points) {
			return &Fault{participant, "sent a commitment that is not a valid point"}
		}
		if b.publicPart != nil && !bytes.Equal(b.group.encode(points[0]), b.publicPart(key, dealer)) {
			return &Fault{participant, "handed over something other than its old share"}
		}
	}
	return errors.New("the old shares do not add up to their key, " +
		"so too few operators hand them over or the cluster file is wrong")
}

// open returns the shares that a dealer sent to an operator, or nil if they are malformed.
func (b *batch[P]) open(opener hpke.PrivateKey, dealer, operator int) []*blst.Scalar {
	plain := unseal(opener, item(b.dealings[dealer][b.commitmentsSize():], operator, b.sealedSize()))
	defer clear(plain)
	if plain == nil {
		return nil
	}
	shares := make([]*blst.Scalar, b.count)
	for key := range shares {
		if shares[key] = new(blst.Scalar).Deserialize(item(plain, key, scalarSize)); shares[key] == nil {
			return nil
		}
	}
	return shares
}

// receive sums this operator's shares into keys. If they are wrong, it returns a complaint instead.
func (b *batch[P]) receive(keys []sharedKey) (complaint []byte, err error) {
	if !b.isOperator() {
		return nil, nil
	}
	sums := make([]blst.Scalar, b.count)
	for dealer, opener := range b.openers {
		for key, share := range b.open(opener, dealer, b.Self) {
			sums[key].AddAssign(share)
		}
	}
	err = parallel.Try(b.count, func(key int) (err error) {
		if !bytes.Equal(b.group.commit(&sums[key]), keys[key].shares[b.Self]) {
			return errors.New("the shares received do not match their commitments")
		}
		keys[key].secret, err = tbls.ParseSecretKey(sums[key].Serialize())
		return err
	})
	if err == nil {
		return nil, nil
	}
	for dealer, opener := range b.openers {
		if !b.dealtFairly(opener, dealer, b.Self) {
			secret, err := opener.Bytes()
			return append([]byte{byte(dealer)}, secret...), err
		}
	}
	return nil, err
}

func (b *batch[P]) dealtFairly(opener hpke.PrivateKey, dealer, operator int) bool {
	shares := b.open(opener, dealer, operator)
	for key, share := range shares {
		if !bytes.Equal(b.group.commit(share),
			b.group.encode(publicShare(b.group, b.commitments(key, dealer), operator))) {
			return false
		}
	}
	return shares != nil
}

// judge returns the fault of the accused dealer, or else of the accuser.
func (b *batch[P]) judge(accuser int, complaint []byte) error {
	dealer := int(complaint[0])
	opener, err := sealKEM().NewPrivateKey(complaint[1:])
	if err != nil || accuser >= b.Operators || dealer >= len(b.dealers) ||
		!bytes.Equal(opener.PublicKey().Bytes(), b.sealKey(accuser, dealer)) || b.dealtFairly(opener, dealer, accuser) {
		return &Fault{accuser, "complained of shares that are right"}
	}
	return &Fault{b.dealers[dealer], "sent a wrong share"}
}

// item returns the i-th of the equal pieces that list begins with.
func item(list []byte, i, size int) []byte { return list[i*size : (i+1)*size] }
