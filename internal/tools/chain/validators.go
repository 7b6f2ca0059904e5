package chain

import (
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"sync"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"
)

// Validator is a validator under test.
type Validator struct {
	PublicKey phase0.BLSPubKey
	// Secret is optional. Without it, the chain knows who must aggregate only in
	// committees so small that all do.
	Secret *blst.SecretKey

	Deposit    phase0.Epoch // before it, the chain has not heard of the key
	Activation phase0.Epoch
	Exit       phase0.Epoch // 0 for never
}

// InteropValidator returns the validator that Ethereum's test networks have at an index.
// Its key is public knowledge.
func InteropValidator(index int) Validator {
	leaf := numberRoot(uint64(index))
	digest := sha256.Sum256(leaf[:])
	v := Validator{Secret: new(blst.SecretKey).FromLEndian(digest[:])}
	copy(v.PublicKey[:], new(blst.P1Affine).From(v.Secret).Compress())
	return v
}

type validator struct {
	Validator
	point     func() *blst.P1Affine // nil for a key that is not on the curve
	slashed   bool
	elsewhere bool
}

func (v *validator) isActive(epoch phase0.Epoch) bool { return v.Activation <= epoch && epoch < v.Exit }

func (c *Chain) enroll() {
	c.indexOf = map[phase0.BLSPubKey]phase0.ValidatorIndex{}
	all := make([]Validator, c.config.House)
	for i := range all {
		all[i].PublicKey = sha512.Sum384(fmt.Appendf(nil, "house %d", i))
	}
	for i, v := range append(all, c.config.Validators...) {
		if v.Exit == 0 {
			v.Exit = farFuture
		}
		point := sync.OnceValue(func() *blst.P1Affine { return new(blst.P1Affine).Uncompress(v.PublicKey[:]) })
		c.validators = append(c.validators, validator{Validator: v, point: point})
		c.indexOf[v.PublicKey] = phase0.ValidatorIndex(i)
	}
}

func (c *Chain) isHouse(index phase0.ValidatorIndex) bool {
	return uint64(index) < uint64(c.config.House)
}

func (c *Chain) exists(index phase0.ValidatorIndex) bool {
	return uint64(index) < uint64(len(c.validators))
}

// Slash marks one of Config.Validators as slashed and starts its exit. No duty is expected
// of it from the current slot on.
func (c *Chain) Slash(position int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	v := &c.validators[c.config.House+position]
	v.slashed = true
	c.startExit(v)
}

// RunElsewhere starts or stops another client with the key of one of Config.Validators. The
// liveness route reports it for every epoch in which it ran.
func (c *Chain) RunElsewhere(position int, running bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	index := phase0.ValidatorIndex(c.config.House + position)
	c.validators[index].elsewhere = running
	if running {
		c.draw(c.currentEpoch()).live[index] = true
	}
}

func (c *Chain) startExit(v *validator) {
	v.Exit = min(v.Exit, c.currentEpoch()+1+maxSeedLookahead)
}

func (c *Chain) describe(index phase0.ValidatorIndex, epoch phase0.Epoch) *apiv1.Validator {
	v := &c.validators[index]
	balance := phase0.Gwei(32e9)
	record := &phase0.Validator{
		PublicKey:                  v.PublicKey,
		WithdrawalCredentials:      make([]byte, 32),
		EffectiveBalance:           balance,
		Slashed:                    v.slashed,
		ActivationEligibilityEpoch: v.Deposit,
		ActivationEpoch:            v.Activation,
		ExitEpoch:                  v.Exit,
		WithdrawableEpoch:          farFuture,
	}
	if v.Exit != farFuture {
		record.WithdrawableEpoch = v.Exit + 256
	}
	status := apiv1.ValidatorToState(record, &balance, epoch, farFuture)
	return &apiv1.Validator{Index: index, Balance: balance, Status: status, Validator: record}
}
