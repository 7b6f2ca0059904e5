package charon

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
)

var update = flag.Bool("update", false, "write the sample cluster again")

// samplePath holds the folders of four operators, which the tests of the commands move in.
const samplePath = "../../testdata/moving/charon"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// made is a cluster in Charon's format, with its secrets.
type made struct {
	lockFile
	version int
	keys    []tbls.SecretKey
	shares  [][]tbls.SecretKey // by validator and operator
}

func seeded(label string, n int) []byte {
	sum := sha256.Sum256(fmt.Append(nil, label, n))
	sum[0] = 1 // within both curves' orders
	return sum[:]
}

func nodeKey(operator int) *secp256k1.PrivateKey {
	return secp256k1.PrivKeyFromBytes(seeded("node", operator))
}

func signAs(operator int, hash []byte) blob {
	compact := ecdsa.SignCompact(nodeKey(operator), hash, false)
	return append(compact[1:], compact[0]-27)
}

// newMade makes a cluster of four operators and two validators on Hoodi.
func newMade(version int) *made {
	m := &made{version: version}
	d := &m.Definition
	*d = definition{
		UUID: "sample", Name: "sample", Version: fmt.Sprintf("v1.%d.0", version), Timestamp: "2025-01-01T00:00:00Z",
		Count: 2, Threshold: 3, Algorithm: "default", ForkVersion: blob{0x10, 0x00, 0x09, 0x10},
		Amounts: []userfile.Uint{32e9}, GasLimit: 36e6,
	}
	for i := range 4 {
		record := append([]byte(enrKeyPrefix), nodeKey(i).PubKey().SerializeCompressed()...)
		d.Operators = append(d.Operators, operator{ENR: "enr:" + base64.RawURLEncoding.EncodeToString(record)})
	}
	for i := range 2 {
		key := must(tbls.ParseSecretKey(seeded("validator", i)))
		shares, public := must(tbls.Split(key, 4, 3)), key.PublicKey()
		v := validator{Key: public[:]}
		for _, share := range shares {
			public := share.PublicKey()
			v.Shares = append(v.Shares, public[:])
		}
		m.keys, m.shares = append(m.keys, key), append(m.shares, shares)
		v.Registration = m.register(i, byte(0x11*(i+1)), 1000)
		v.Deposit = deposit{Key: v.Key, Amount: 32e9}
		v.Deposits = []deposit{v.Deposit}
		m.Validators = append(m.Validators, v)
		recipient := fmt.Sprintf("%#x", []byte(v.Registration.Message.FeeRecipient))
		d.Addresses = append(d.Addresses, addresses{recipient, recipient})
	}
	if version <= 4 {
		d.addresses, d.Addresses = d.Addresses[0], nil
	}
	m.seal()
	return m
}

func (m *made) register(validator int, recipient byte, timestamp userfile.Uint) (r registration) {
	public := m.keys[validator].PublicKey()
	r.Message.FeeRecipient, r.Message.Key = slices.Repeat(blob{recipient}, 20), public[:]
	r.Message.GasLimit, r.Message.Timestamp = 36e6, timestamp
	signature := m.keys[validator].Sign(r.signingRoot(m.Definition.ForkVersion))
	r.Signature = signature[:]
	return r
}

// rehash is what anybody can do to a lock.
func (m *made) rehash() {
	m.Definition.ConfigHash = m.Definition.root(m.version, false)
	m.Definition.Hash = m.Definition.root(m.version, true)
	m.Hash = m.root(m.version)
}

// seal is what only all operators together can do.
func (m *made) seal() {
	m.rehash()
	sum := new(blst.P2Aggregate)
	for _, share := range slices.Concat(m.shares...) {
		signature := share.Sign(m.Hash)
		sum.Add(new(blst.P2Affine).Uncompress(signature[:]), false)
	}
	m.Aggregate, m.NodeSignatures = new(blob(sum.ToAffine().Compress())), nil
	for i := range m.Definition.Operators {
		m.NodeSignatures = append(m.NodeSignatures, signAs(i, m.Hash))
	}
}

func (m *made) text() []byte { return must(json.MarshalIndent(m.lockFile, "", " ")) }

func write(t *testing.T, path string, text []byte) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, text, 0o644); err != nil {
		t.Fatal(err)
	}
}

// The sample keeps the hashes of the newest version from changing unnoticed.
func TestSampleIsRead(t *testing.T) {
	if *update {
		m, writer := newMade(newestVersion), must(keystore.NewWriter("sample", keystore.PBKDF2))
		for operator := range m.Definition.Operators {
			dir := filepath.Join(samplePath, fmt.Sprint("node", operator))
			write(t, filepath.Join(dir, LockName), m.text())
			for v, shares := range m.shares {
				name := filepath.Join(dir, KeysName, fmt.Sprint("keystore-", v))
				write(t, name+".json", writer.Encrypt(shares[operator], shares[operator].PublicKey()))
				write(t, name+".txt", []byte("sample"))
			}
		}
	}
	if _, err := ReadLock(filepath.Join(samplePath, "node0", LockName)); err != nil {
		t.Fatal(err)
	}
}
