package clustertest

import (
	"crypto/sha256"
	"fmt"
	"math/big"
	"math/rand/v2"
	"time"

	"github.com/alea-dv/dvnode/internal/testing/quickkeystore"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// groupOrder is that of BLS12-381.
const groupOrder = "73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001"

// dealer makes what `create cluster` makes, from a seed. The cluster file's hash and the consensus key
// decide who leads and how coins fall, so a run comes back only if they do.
type dealer struct {
	*Cluster
	random *rand.ChaCha8
	order  *big.Int
}

// Deal makes the data directories of another cluster on the same validators' keys, and does not start it.
func (c *Cluster) Deal() []*Operator {
	c.Helper()
	d := dealer{Cluster: c, random: rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, "keys", c.Setup.Seed, len(c.all))))}
	d.order, _ = new(big.Int).SetString(groupOrder, 16)
	file := &cluster.Cluster{Split: true}
	file.Settings.GasLimit, file.Settings.Timestamp = cluster.DefaultGasLimit, userfile.Uint(time.Now().Unix())
	file.Network = c.network()
	c.Check(file.Settings.FeeRecipient.UnmarshalText([]byte(FeeRecipient)))
	c.Check(file.Auth.UnmarshalText([]byte("hmac")))
	c.Check(file.Mode.UnmarshalText([]byte(c.Setup.Mode)))

	var operators []*Operator
	for i := range c.Setup.Operators {
		identity, err := p2p.NewIdentity(d.bytes())
		c.Check(err)
		o := c.newOperator(i, identity)
		address, err := p2p.ParseAddress(o.Address)
		c.Check(err)
		operators = append(operators, o)
		file.Operators = append(file.Operators,
			cluster.Operator{Name: datadir.NodeName(i), Identity: identity.Public(), Addresses: []p2p.Address{address}})
	}
	keys := d.shareKeys(file)
	c.Check(file.Seal())
	for i, o := range operators {
		file.Signatures[i] = file.Sign(o.identity)
	}
	shared := &combinations{threshold: file.Threshold()}
	for i, o := range operators {
		o.Shares, o.combinations = keys[i].Shares, shared
		options := datadir.Options{Encrypt: quickkeystore.Encrypt}
		c.Check(datadir.Create(c.ctx, o.Config.DataDir, o.identity, keys[i], slashing.History{}, options))
	}
	return operators
}

func (d dealer) bytes() []byte {
	b := make([]byte, 32)
	_, _ = d.random.Read(b) // It cannot fail.
	return b
}

func (d dealer) scalar() *big.Int { return new(big.Int).Mod(new(big.Int).SetBytes(d.bytes()), d.order) }

func (d dealer) key(scalar *big.Int) tbls.SecretKey {
	key, err := tbls.ParseSecretKey(scalar.FillBytes(make([]byte, 32)))
	d.Check(err)
	return key
}

// shareKeys fills in the file's public keys, and returns each operator's secrets.
func (d dealer) shareKeys(file *cluster.Cluster) (keys []datadir.Keys) {
	secret := d.scalar()
	file.ConsensusKey = tbls.ConsensusPublic{Threshold: file.Threshold(), Key: d.key(secret).ConsensusPublicKey()}
	for _, share := range d.split(secret, file.Threshold()) {
		file.ConsensusKey.Shares = append(file.ConsensusKey.Shares, share.ConsensusPublicKey())
		keys = append(keys, datadir.Keys{Cluster: file, Consensus: share})
	}
	for _, v := range d.Validators {
		validator := cluster.Validator{PublicKey: tbls.PublicKey(v.PublicKey)}
		for i, share := range d.split(new(big.Int).SetBytes(v.Secret.Serialize()), file.Threshold()) {
			validator.Shares, keys[i].Shares = append(validator.Shares, share.PublicKey()),
				append(keys[i].Shares, share)
		}
		file.Validators = append(file.Validators, validator)
	}
	return keys
}

// split is Shamir's sharing, with operator i at the point i+1.
func (d dealer) split(secret *big.Int, threshold int) (shares []tbls.SecretKey) {
	var coefficients []*big.Int
	for range threshold - 1 {
		coefficients = append(coefficients, d.scalar())
	}
	for operator := range d.Setup.Operators {
		value := new(big.Int)
		for _, coefficient := range append(coefficients, secret) {
			value.Mul(value, big.NewInt(int64(operator+1))).Add(value, coefficient)
		}
		shares = append(shares, d.key(value.Mod(value, d.order)))
	}
	return shares
}

// validatorKeys returns other keys for each seed, since they decide who aggregates.
func validatorKeys(s Setup) (validators []chain.Validator) {
	for i := range s.Validators {
		validators = append(validators, chain.InteropValidator(int(s.Seed)<<20+i))
	}
	return validators
}
