// Package signer signs for one operator's shares of validator keys, and combines the cluster's shares.
//
// [Signer.Sign] is the only way to a share. Blocks and attestations pass through slashing protection,
// and are on disk, before any key is used, whether the keys are in memory, in a remote signer or in a
// validator client.
package signer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/internal/parallel"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// ShareSize is the length of a [Share].
const ShareSize = tbls.ShareSize

type (
	// Share is one operator's part of a signature.
	Share = tbls.Share
	// Chain names a chain and gives its clock.
	Chain = slashing.Chain
)

// ErrSlashable marks a refusal by slashing protection.
var ErrSlashable = slashing.ErrSlashable

// Validator is the public part of one validator's key. All its keys must be [tbls.PublicKey.Valid].
type Validator struct {
	PublicKey tbls.PublicKey
	Shares    []tbls.PublicKey // by operator
}

// Config describes one operator's keys. The Signer keeps the slices.
type Config struct {
	Self       int
	Threshold  int
	Validators []Validator
	Secrets    []tbls.SecretKey // this operator's share of each validator, or
	Remote     *Remote          // the signer that holds them, which the Signer closes
	Database   *slashing.DB     // the Signer closes it
	// ValidatorClient leaves the duties' signatures to the operator's validator client: see [ErrLeftToClient].
	// Secrets and Remote are then optional, and sign only exits, deposits and what is for builders.
	ValidatorClient bool
}

// Signer is safe for concurrent use. Validators are named by their position in [Config.Validators].
type Signer struct {
	config   Config
	chain    atomic.Pointer[Chain]
	digests  digestCache
	combiner *tbls.Combiner
}

// New returns a Signer, after checking that each secret is this operator's share of its validator.
func New(config Config) (*Signer, error) {
	elsewhere := config.Remote != nil || config.ValidatorClient && config.Secrets == nil
	if config.Database == nil || config.Threshold < 1 || !elsewhere && len(config.Secrets) != len(config.Validators) {
		return nil, errors.New("a signer needs a slashing database, a threshold and a share of each validator")
	}
	own := make([]tbls.PublicKey, len(config.Validators))
	for i, validator := range config.Validators {
		if config.Self < 0 || config.Self >= len(validator.Shares) {
			return nil, fmt.Errorf("validator %s has no share for operator %d", validator.PublicKey, config.Self)
		}
		own[i] = validator.Shares[config.Self]
	}
	if elsewhere {
		config.Secrets = nil
	} else if i := tbls.FirstMismatch(config.Secrets, own); i >= 0 {
		return nil, fmt.Errorf("the share of validator %s does not belong to operator %d of this cluster, "+
			"so restore its keystore from a backup",
			config.Validators[i].PublicKey, config.Self)
	}
	return &Signer{config: config, combiner: tbls.NewCombiner(config.Threshold)}, nil
}

// Close releases the slashing database. Nothing is signed afterwards.
func (s *Signer) Close() error {
	s.chain.Store(nil)
	if s.config.Remote != nil {
		s.config.Remote.Close()
	}
	return s.config.Database.Close()
}

// Bind tells the Signer its chain, before which it signs nothing. The genesis validators root is
// pinned at first sight, and another is refused.
func (s *Signer) Bind(chain Chain) error {
	if err := s.config.Database.Bind(chain); err != nil {
		return err
	}
	s.chain.Store(&chain)
	return nil
}

// RecordSlot notes on disk that the node may speak in consensus up to slot.
func (s *Signer) RecordSlot(slot phase0.Slot) error { return s.config.Database.RecordSlot(slot) }

// LastRecordedSlot returns the highest slot in which the node may have spoken. Call it after [Signer.Bind].
func (s *Signer) LastRecordedSlot() (phase0.Slot, bool) { return s.config.Database.LastRecordedSlot() }

// Health returns nil, or why nothing can be signed at present: the last write to the slashing database
// failed, or the last request to the remote signer went unanswered.
func (s *Signer) Health() error {
	if err := s.config.Database.Health(); err != nil || s.config.Remote == nil {
		return err
	}
	return s.config.Remote.health()
}

// Request asks for one validator's share of the signature on a message.
type Request struct {
	Validator int
	Message   *Message
}

// Result is a share, or the reason why there is none.
type Result struct {
	Share Share
	Err   error
}

// Sign returns a result for each request. One request's failure costs no other its share, except that
// nothing at all is signed while the slashing database cannot be written.
func (s *Signer) Sign(ctx context.Context, requests []Request) []Result {
	results := make([]Result, len(requests))
	chain, err := s.chain.Load(), ctx.Err()
	if chain == nil {
		err = errors.New("nothing is signed before the chain is known")
	}
	if err == nil {
		err = s.approve(requests, results)
	}
	var approved []int
	for i := range results {
		if results[i].Err = cmp.Or(err, results[i].Err); results[i].Err == nil {
			approved = append(approved, i)
		}
	}
	if s.config.ValidatorClient {
		approved = s.leaveToClient(requests, approved, results)
	}
	if s.config.Remote != nil {
		s.signRemotely(ctx, chain, requests, approved, results)
		return results
	}
	parallel.Each(len(approved), func(k int) {
		request, result := requests[approved[k]], &results[approved[k]]
		if result.Err = ctx.Err(); result.Err == nil {
			result.Share = s.signLocally(request)
		}
	})
	return results
}

func (s *Signer) signLocally(request Request) Share {
	secret, digest := s.config.Secrets[request.Validator], s.digests.get(request.Message.SigningRoot())
	// These partial signatures are verified singly, stored and passed on.
	if domain := request.Message.domainType(); domain == domainExit || domain == domainDeposit {
		return secret.SignShare(digest)
	}
	return secret.SignScaledShare(digest, len(s.config.Validators[request.Validator].Shares))
}

// signRemotely fills in the results at the approved positions, with shares that it has verified.
func (s *Signer) signRemotely(ctx context.Context, chain *Chain, requests []Request, approved []int, results []Result) {
	remote := s.config.Remote
	answers := make([]tbls.Signed, len(approved)) // one left empty does not verify
	errs := remote.each(len(approved), func(k int) error {
		request := requests[approved[k]]
		body, err := request.Message.remoteRequest(chain.GenesisValidatorsRoot)
		if err != nil {
			return err
		}
		key := s.config.Validators[request.Validator].Shares[s.config.Self]
		share, err := remote.sign(ctx, key, body)
		if err == nil {
			answers[k] = tbls.Signed{Key: key, Digest: s.digests.get(request.Message.SigningRoot()), Share: &share}
		}
		return err
	})
	for k, valid := range tbls.VerifyShares(answers) {
		switch result := &results[approved[k]]; {
		case errs[k] != nil:
			result.Err = errs[k]
		case !valid:
			result.Err = remote.wrongShare(answers[k].Key)
		default:
			result.Share = *answers[k].Share
		}
	}
}

// approve sets the error of each request that must not be signed, or returns one that holds for all.
func (s *Signer) approve(requests []Request, results []Result) error {
	var (
		intents   []slashing.Intent
		positions []int
		last      *Message // runs of one message are examined once
		intent    *slashing.Intent
		malformed error
	)
	for i, request := range requests {
		if !s.knows(request.Validator) || request.Message == nil {
			results[i].Err = fmt.Errorf("there is no validator %d, or no message for it", request.Validator)
			continue
		}
		if request.Message != last {
			last = request.Message
			intent, malformed = last.intent()
		}
		if results[i].Err = malformed; intent != nil {
			intent.Validator = s.config.Validators[request.Validator].PublicKey
			intents, positions = append(intents, *intent), append(positions, i)
		}
	}
	// After a failed write, even a batch with nothing to record must show that the disk works again.
	if len(intents) == 0 && s.config.Database.Health() == nil {
		return nil
	}
	refusals, err := s.config.Database.Approve(time.Now(), intents)
	for i, refusal := range refusals {
		results[positions[i]].Err = refusal
	}
	return err
}

func (s *Signer) knows(validator int) bool {
	return validator >= 0 && validator < len(s.config.Validators)
}
