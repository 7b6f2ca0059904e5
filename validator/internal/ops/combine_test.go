package ops

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/keyfolder"
)

func succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestSplitThenCombineFromEverySubset(t *testing.T) {
	secret, keys, made := tbls.GenerateKey(), t.TempDir(), filepath.Join(t.TempDir(), "cluster")
	writeHistory := func(path string, marks slashing.Watermarks) {
		history := slashing.History{
			GenesisValidatorsRoot: [32]byte{7},
			Validators:            map[tbls.PublicKey]slashing.Watermarks{secret.PublicKey(): marks},
		}
		succeed(t, os.WriteFile(path, history.Interchange(), 0o600))
	}
	writer, err := keystore.NewWriter("password", keystore.PBKDF2)
	succeed(t, err)
	succeed(t, os.WriteFile(filepath.Join(keys, "key.json"), writer.Encrypt(secret, secret.PublicKey()), 0o600))
	succeed(t, os.WriteFile(filepath.Join(keys, "key.txt"), []byte("password"), 0o600))
	writeHistory(filepath.Join(keys, "exported.json"), slashing.Watermarks{Proposed: true, Slot: 9})
	created, err := CreateCluster(t.Context(), ClusterConfig{
		Terms: Terms{Network: "0x00000001", FeeRecipient: strings.Repeat("1",
			40)}, Operators: 4, SplitKeys: keys, Out: made,
	})
	succeed(t, err)
	// Operator 2 has signed what the others have not.
	later := filepath.Join(t.TempDir(), "later.json")
	writeHistory(later, slashing.Watermarks{Attested: true, Source: 3, Target: 4})
	succeed(t, ImportSlashing(created.DataDirs[2], later, cli.Console{}))

	for subset := uint(1); subset < 1<<4; subset++ {
		t.Run(fmt.Sprintf("%04b", subset), func(t *testing.T) {
			copied := t.TempDir()
			succeed(t, os.CopyFS(copied, os.DirFS(made)))
			config := CombineConfig{Out: filepath.Join(copied, "out")}
			for i := 3; i >= 0; i-- {
				if subset>>i&1 == 1 {
					config.DataDirs = append(config.DataDirs, filepath.Join(copied, datadir.NodeName(i)))
				}
			}
			err, enough := Combine(t.Context(), config), bits.OnesCount(subset) >= 3
			for _, dir := range config.DataDirs {
				member, err := datadir.Inspect(dir)
				succeed(t, err)
				if retired := member.CheckNotRetired() != nil; retired != enough {
					t.Errorf("%s is retired: %t", dir, retired)
				}
			}
			if !enough {
				if _, statErr := os.Stat(config.Out); statErr == nil || err == nil ||
					!strings.Contains(err.Error(), "3 of the 4 operators") {
					t.Fatalf("got %v", err)
				}
				return
			}
			succeed(t, err)
			folder, err := keyfolder.Scan(t.Context(), config.Out)
			succeed(t, err)
			secrets, err := folder.Open(t.Context(), "", nil)
			succeed(t, err)
			if len(secrets) != 1 || !secrets[0].Secret.Equal(secret) {
				t.Error("got another key")
			}
			history, err := slashing.ReadInterchange(filepath.Join(config.Out, combinedHistoryName))
			succeed(t, err)
			want := slashing.Watermarks{Proposed: true, Slot: 9}
			if subset>>2&1 == 1 {
				want.Attested, want.Source, want.Target = true, 3, 4
			}
			if got := history.Validators[secret.PublicKey()]; got != want ||
				history.GenesisValidatorsRoot != [32]byte{7} {
				t.Errorf("got history %+v, want %+v", got, want)
			}
		})
	}
}

// The roots are worked out here as the deposit contract does, without an SSZ library.
func TestDepositDataIsWhatTheContractAndTheChainExpect(t *testing.T) {
	out := t.TempDir()
	created, err := CreateCluster(t.Context(), ClusterConfig{
		Terms:     Terms{Network: "mainnet", FeeRecipient: strings.Repeat("1", 40)},
		Operators: 4, Validators: 2, Deposit: Deposit{WithdrawalAddress: strings.Repeat("2", 40)}, Out: out,
	})
	succeed(t, err)
	text, err := os.ReadFile(filepath.Join(out, "deposit-data.json"))
	succeed(t, err)
	var entries []map[string]json.RawMessage
	succeed(t, json.Unmarshal(text, &entries))
	if len(entries) != 2 {
		t.Fatalf("got %d deposits", len(entries))
	}
	decode := func(text string) []byte {
		decoded, err := hex.DecodeString(strings.Trim(text, `"`))
		succeed(t, err)
		return decoded
	}
	hash := func(parts ...[]byte) []byte {
		sum := sha256.Sum256(append(slices.Concat(parts...), make([]byte, 64)...)[:64])
		return sum[:]
	}
	mainnetDomain := decode("03000000f5a5fd42d16a20302798ef6ed309979b43003d2320d9f0e8ea9831a9")
	credentials := decode("01" + strings.Repeat("0", 22) + strings.Repeat("2", 40))
	amount := append(binary.LittleEndian.AppendUint64(nil, 32e9), make([]byte, 24)...)
	for i, entry := range entries {
		key, signature := created.PublicKeys[i], decode(string(entry["signature"]))
		message := hash(hash(hash(key[:]), credentials), hash(amount))
		if !key.Verify(hash(message, mainnetDomain), tbls.Signature(signature)) {
			t.Error("the signature is wrong")
		}
		for field, want := range map[string][]byte{
			"pubkey": key[:], "withdrawal_credentials": credentials, "fork_version": make([]byte, 4),
			"deposit_message_root": message,
			"deposit_data_root": hash(hash(hash(key[:]), credentials),
				hash(amount, hash(hash(signature[:64]), hash(signature[64:])))),
		} {
			if got := string(entry[field]); got != fmt.Sprintf(`"%x"`, want) {
				t.Errorf("%s is %s, want %x", field, got, want)
			}
		}
		if got := string(entry["amount"]); got != "32000000000" {
			t.Errorf("the amount is %s", got)
		}
	}
}

// The keystores share a salt, so this is the time beyond their key derivation.
func BenchmarkSplit10000(b *testing.B) {
	keys := b.TempDir()
	writer, err := keystore.NewWriter("password", keystore.PBKDF2)
	succeed(b, err)
	for i := range 10_000 {
		secret := tbls.GenerateKey()
		succeed(b, os.WriteFile(filepath.Join(keys, fmt.Sprint(i, ".json")), writer.Encrypt(secret, secret.PublicKey()),
			0o600))
	}
	config := ClusterConfig{
		Terms:     Terms{Network: "hoodi", FeeRecipient: strings.Repeat("1", 40)},
		Operators: 4, SplitKeys: keys, PasswordFile: filepath.Join(keys, "password"),
	}
	succeed(b, os.WriteFile(config.PasswordFile, []byte("password"), 0o600))
	for b.Loop() {
		config.Out = b.TempDir()
		_, err := CreateCluster(b.Context(), config)
		succeed(b, err)
	}
}
