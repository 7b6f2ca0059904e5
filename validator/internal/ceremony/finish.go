package ceremony

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// signDeposits puts the new validators' deposit signatures in the journal, so that this operator can
// write the deposit data without the others.
func (r *run) signDeposits(ctx context.Context, s *session, keys datadir.Keys) error {
	const perRound = 500
	count := int(r.Plan.NewValidators)
	if count == 0 {
		return nil
	}
	r.Say("Signing the deposits.")
	bar := cli.NewBar(r.Options.Progress, "Signing deposits", count)
	defer bar.Close()
	var signatures []tbls.Signature
	deposits := r.Plan.definition().EachDeposit()
	for from := 0; from < count; from += perRound {
		var batch []tbls.Signature
		var err error
		if first, size := len(keys.Shares)-count+from, min(perRound, count-from); r.isOperator() {
			batch, err = r.signDepositBatch(ctx, s, deposits[from:],
				keys.Cluster.Validators[first:first+size], keys.Shares[first:first+size])
		} else {
			_, err = s.gather(ctx, nil)
		}
		if err != nil {
			return err
		}
		signatures = append(signatures, batch...)
		bar.Add(len(batch))
	}
	r.journal.DepositSignatures = signatures
	return r.record(committed)
}

func (r *run) signDepositBatch(ctx context.Context, s *session, deposits cluster.Deposits,
	validators []cluster.Validator, secrets []tbls.SecretKey,
) ([]tbls.Signature, error) {
	partials := make([]tbls.Partial, len(validators))
	own := make([]byte, len(validators)*tbls.ShareSize)
	err := cli.Each(ctx, nil, "", len(validators), func(i int) error {
		root, err := deposits[i].SigningRoot(r.Plan.Network, validators[i].PublicKey)
		partials[i] = tbls.Partial{
			Digest: tbls.Hash(root[:]), Key: validators[i].PublicKey,
			KeyShares: validators[i].Shares, Shares: map[int]*tbls.Share{},
		}
		share := secrets[i].SignShare(partials[i].Digest)
		copy(own[i*tbls.ShareSize:], share[:])
		return err
	})
	if err != nil {
		return nil, err
	}
	all, err := s.gather(ctx, own)
	if err != nil {
		return nil, err
	}
	for operator, shares := range all[:len(r.Plan.Operators)] {
		if len(shares) != len(own) {
			return nil, &dkg.Fault{Participant: operator, Deed: "sent malformed partial signatures of the deposits"}
		}
		for i := range partials {
			partials[i].Shares[operator] = (*tbls.Share)(shares[i*tbls.ShareSize:])
		}
	}
	var signatures []tbls.Signature
	for _, combined := range tbls.NewCombiner(r.Plan.Threshold()).Combine(partials) {
		if len(combined.Bad) > 0 {
			return nil, &dkg.Fault{Participant: combined.Bad[0], Deed: "sent a wrong partial signature of a deposit"}
		}
		if !combined.OK {
			return nil, errors.New("the new shares do not make their validator's signature; " +
				"run the ceremony again with --abandon")
		}
		signatures = append(signatures, combined.Signature)
	}
	return signatures, nil
}

// outline is as much of the new cluster as signatures on it depend on.
func (r *run) outline() *cluster.Cluster {
	return &cluster.Cluster{Hash: r.journal.Cluster, Terms: r.Plan.Terms}
}

func (r *run) signCluster(ctx context.Context, s *session) ([][]byte, error) {
	var own []byte
	if r.isOperator() {
		if err := r.pledge(); err != nil {
			return nil, err
		}
		own = r.outline().Sign(r.Dir.Identity)
	}
	signatures, err := s.gather(ctx, own)
	if err != nil {
		return nil, err
	}
	signatures = signatures[:len(r.Plan.Operators)]
	if operator := r.firstUnsigned(signatures); operator >= 0 {
		return nil, &dkg.Fault{Participant: operator, Deed: "sent a wrong signature on the cluster file"}
	}
	return signatures, nil
}

func (r *run) firstUnsigned(signatures [][]byte) int {
	for operator := range r.Plan.Operators {
		if operator >= len(signatures) || !r.outline().SignedBy(operator, signatures[operator]) {
			return operator
		}
	}
	return -1
}

// signaturesFrom accepts the word of a participant that has finished, if it is of this directory's keys.
func (r *run) signaturesFrom(news *finishedError) ([][]byte, error) {
	signatures := slices.Collect(slices.Chunk(news.signatures, signatureSize))
	if !r.resumes() || r.journal.Step != committed || r.firstUnsigned(signatures) >= 0 {
		return nil, fmt.Errorf("%s says that the ceremony has finished, with keys that %s does not hold; "+
			"restore the directory that took part, or replace this operator with 'dvnode reshare'",
			r.participants[news.by].Name, r.Dir.Path)
	}
	return signatures[:len(r.Plan.Operators)], nil
}

// Finish ends a ceremony without the network, given the cluster file of an operator that finished it.
func Finish(config Config, clusterFile string) (Outcome, error) {
	finished, err := cluster.Read(clusterFile)
	if err != nil {
		return Outcome{}, err
	}
	r, err := newRun(config)
	if err != nil {
		return Outcome{}, err
	}
	if !r.resumes() || !r.journal.canFinish(finished.Hash) {
		return Outcome{}, fmt.Errorf("%s has no keys from this ceremony for cluster %s; "+
			"check both files, or run the ceremony again without --finish",
			r.Dir.Path, finished.Hash.Short())
	}
	var signatures [][]byte
	for _, signature := range finished.Signatures {
		signatures = append(signatures, signature)
	}
	return r.finish(signatures)
}

func (r *run) finish(signatures [][]byte) (Outcome, error) {
	r.journal.Signatures = nil
	for _, signature := range signatures {
		r.journal.Signatures = append(r.journal.Signatures, signature)
	}
	if err := r.record(signed); err != nil {
		return Outcome{}, err
	}
	return r.settle()
}

// settle puts in force a cluster that all have signed. It needs only the journal, and can be repeated.
func (r *run) settle() (Outcome, error) {
	outcome := Outcome{Cluster: r.journal.Cluster}
	staged, err := r.staged()
	if staged != nil {
		staged.Cluster.Signatures = r.journal.Signatures
		err = r.Dir.Activate(staged.Cluster)
	}
	if err != nil {
		return Outcome{}, err
	}
	current, err := r.Dir.Member()
	switch {
	case err != nil:
		return Outcome{}, err
	case current.Cluster.Hash == r.journal.Cluster:
		outcome.Member = current
	case r.resumes() && r.isOperator():
		return Outcome{}, fmt.Errorf("the keys of cluster %s have gone from %s; restore it from a backup",
			r.journal.Cluster.Short(), r.Dir.Path)
	}
	if outcome.Member != nil && len(r.journal.DepositSignatures) > 0 {
		outcome.DepositData = r.depositPath(current.Cluster)
		if err := r.writeDeposits(outcome.DepositData, current.Cluster); err != nil {
			return Outcome{}, err
		}
	}
	if r.journal.Step == done {
		return outcome, nil
	}
	return outcome, r.record(done)
}

// depositPath gives validators that are added later a file of their own, so that no deposit is made twice.
func (r *run) depositPath(c *cluster.Cluster) string {
	name := datadir.DepositDataName
	if c.Previous != (cluster.Hash{}) {
		name = strings.Replace(name, ".", "-"+c.Hash.Short()+".", 1)
	}
	return filepath.Join(r.Dir.Path, name)
}

func (r *run) writeDeposits(path string, c *cluster.Cluster) error {
	keys, signatures := c.PublicKeys(), r.journal.DepositSignatures
	if len(signatures) > len(keys) {
		return fmt.Errorf("%s is damaged; copy the deposit data from another operator",
			filepath.Join(r.Dir.Path, journalName))
	}
	deposits := r.journal.Deposits.Or(r.journal.Deposit, len(signatures))
	text, err := deposits.Encode(c.Network, keys[len(keys)-len(signatures):], signatures)
	if err != nil {
		return err
	}
	err = safefile.Create(path, text, 0o644)
	if errors.Is(err, fs.ErrExist) {
		if there, _ := os.ReadFile(path); bytes.Equal(there, text) {
			return nil
		}
		return fmt.Errorf("%s is not this ceremony's deposit data; move it away, and run this again", path)
	}
	return err
}
