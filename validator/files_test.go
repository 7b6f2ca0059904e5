package validator_test

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator"
)

const (
	commonPayee = "0x1111111111111111111111111111111111111111"
	ownPayee    = "0x2222222222222222222222222222222222222222"
	otherPayee  = "0x3333333333333333333333333333333333333333"
	hoodiRoot   = "0x212f13fc4df078b6cb7db228f1c8307566dcecf900867401a92023d7ba99cb5f"
)

// brought is a folder that a user brings, as files by path. In paths and content $A and $B are two
// public keys, and $a is the first without 0x. In content $KEY_A and $KEY_B are their keystores, and
// $WALLET is a Prysm wallet with both.
type brought map[string]string

// lock writes a keystore without package keystore, under exactly these bytes of a password.
func lock(t *testing.T, secret []byte, password, fields string) string {
	salt, iv, message := []byte("salt"), make([]byte, aes.BlockSize), make([]byte, len(secret))
	key, err := pbkdf2.Key(sha256.New, password, salt, 2, 32)
	noError(t, err)
	block, err := aes.NewCipher(key[:16])
	noError(t, err)
	cipher.NewCTR(block, iv).XORKeyStream(message, secret)
	return fmt.Sprintf(`{"crypto": {"checksum": {"function": "sha256", "message": "%x", "params": {}},
		"cipher": {"function": "aes-128-ctr", "message": "%x", "params": {"iv": "%x"}},
		"kdf": {"function": "pbkdf2", "message": "",
			"params": {"c": 2, "dklen": 32, "prf": "hmac-sha256", "salt": "%x"}}},
		"version": 4, %s}`, sha256.Sum256(slices.Concat(key[16:], message)), message, iv, salt, fields)
}

func lockWallet(t *testing.T, password string, secrets, publics [][]byte) string {
	accounts, err := json.MarshalIndent(map[string][][]byte{"private_keys": secrets, "public_keys": publics}, "", "\t")
	noError(t, err)
	return lock(t, accounts, password, `"name": "keystore"`)
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// splitting is what came of splitting a folder.
type splitting struct {
	a, b         tbls.PublicKey
	top, dataDir string
	notes        string
	keys         []tbls.PublicKey
	err          error
}

// split splits the folder "keys", with the password file "password".
func (files brought) split(t *testing.T, network string) splitting {
	a, b := tbls.GenerateKey(), tbls.GenerateKey()
	s := splitting{a: a.PublicKey(), b: b.PublicKey(), top: t.TempDir()}
	secrets, publics := [][]byte{a.Bytes(), b.Bytes()}, [][]byte{s.a[:], s.b[:]}
	values := map[string]string{
		"A": s.a.String(), "B": s.b.String(), "a": s.a.String()[2:],
		"KEY_A":        lock(t, a.Bytes(), "secret", fmt.Sprintf(`"pubkey": "%x"`, s.a[:])),
		"KEY_B":        lock(t, b.Bytes(), "secret", fmt.Sprintf(`"pubkey": "%x"`, s.b[:])),
		"PLAIN_B":      lock(t, b.Bytes(), "gruße aus Koln", fmt.Sprintf(`"pubkey": "%x"`, s.b[:])),
		"WALLET":       lockWallet(t, "secret", secrets, publics),
		"PLAIN_WALLET": lockWallet(t, "creme brulee", secrets, publics),
		"EMPTY_WALLET": lockWallet(t, "secret", nil, nil),
		"WRONG_WALLET": lockWallet(t, "secret", secrets, [][]byte{s.b[:], s.a[:]}),
	}
	all := brought{"password": "secret\n"}
	maps.Copy(all, files)
	expand := func(text string) string { return os.Expand(text, func(name string) string { return values[name] }) }
	for path, content := range all {
		path = filepath.Join(s.top, expand(path))
		noError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		noError(t, os.WriteFile(path, []byte(expand(content)), 0o600))
	}
	var notes strings.Builder
	created, err := validator.CreateCluster(t.Context(), validator.ClusterConfig{
		Terms: validator.Terms{Network: network, FeeRecipient: commonPayee}, Operators: 4,
		SplitKeys: filepath.Join(s.top, "keys"), PasswordFile: filepath.Join(s.top, "password"),
		Out: filepath.Join(s.top, "cluster"), Console: validator.Console{Err: &notes},
	})
	if s.notes, s.err = notes.String(), err; err == nil {
		s.keys, s.dataDir = created.PublicKeys, created.DataDirs[0]
	}
	return s
}

// splitBoth adds both keys to the files, unless they have them, and requires that both are split.
func (files brought) splitBoth(t *testing.T) splitting {
	t.Helper()
	s := files.withKeys().split(t, "hoodi")
	if s.err != nil || len(s.keys) != 2 || !slices.Contains(s.keys, s.a) || !slices.Contains(s.keys, s.b) {
		t.Fatalf("split %d keys: %v\n%s", len(s.keys), s.err, s.notes)
	}
	return s
}

func (files brought) withKeys() brought {
	all := maps.Clone(files)
	if text := fmt.Sprint(files); !strings.Contains(text, "WALLET") && !strings.Contains(text, "$KEY_A") {
		all["keys/$A/keystore.json"], all["keys/$B/keystore.json"] = "$KEY_A", "$KEY_B"
	}
	return all
}

func TestKeysAreKnownByTheirContent(t *testing.T) {
	const wallet = "keys/direct/accounts/all-accounts.keystore.json"
	for name, files := range map[string]brought{
		"Prysm's wallet":           {wallet: "$WALLET", "keys/walletpassword.txt": "secret", "password": "another"},
		"a wallet and a copy":      {wallet: "$WALLET", "keys/keystore-0.json": "$KEY_B", "keys/new": "$EMPTY_WALLET"},
		"a wallet without accents": {wallet: "$PLAIN_WALLET", "password": "crème brûlée\r\n"},
		"a key without accents": {
			"keys/a.json": "$KEY_A", "keys/b.json": "$PLAIN_B", "keys/b.txt": "grüße aus Köln",
		},
		"no extension": {"keys/keystore-1": "$KEY_A", "keys/$B": "\uFEFF\r\n$KEY_B"},
		"saved by Notepad": {
			"keys/keystore-0.json": "$KEY_A", "keys/keystore-0.json.txt": "secret",
			"keys/keystore-1.json.txt": "$KEY_B", "keys/keystore-1.txt": "secret", "password": "another",
		},
	} {
		t.Run(name, func(t *testing.T) { files.splitBoth(t) })
	}
}

func TestEveryFileThatIsPassedOverIsNamed(t *testing.T) {
	files := brought{
		"keys/.old/key.json": "{}", "keys/keys.zip": "PK\x03\x04\xff", "keys/empty": "", "keys/.DS_Store": "",
	}
	for i := range 30 {
		files[fmt.Sprintf("keys/note-%d.md", i)] = "{"
	}
	s := files.splitBoth(t)
	for path := range files {
		if path = strings.TrimSuffix(path, "/key.json"); !strings.Contains(s.notes, path+",") {
			t.Errorf("%s is not named", path)
		}
	}
}

func TestValidatorsKeepTheirOwnFeeRecipients(t *testing.T) {
	for name, test := range map[string]struct {
		files    brought
		gasLimit uint64
		note     string
	}{
		"Lighthouse": {gasLimit: 45e6, note: "--validator-graffiti", files: brought{
			"keys/validator_definitions.yml": `---
- {voting_public_key: $A, suggested_fee_recipient: ` + ownPayee + `, gas_limit: 45000000, graffiti: hello}
- {voting_public_key: $B, suggested_fee_recipient: "` + commonPayee + `"}`,
		}},
		"Nimbus": {gasLimit: 45e6, files: brought{
			"keys/$A/suggested_fee_recipient.hex": ownPayee + "\n", "keys/$A/suggested_gas_limit.json": "45000000",
		}},
		"Teku and Prysm": {gasLimit: 45e6, note: commonPayee + " in place of " + otherPayee, files: brought{
			"keys/proposer-config.json": "{\n\t\"proposer_config\":{\n\t\t\"$A\":{\"fee_recipient\":\"" + ownPayee +
				`", "builder": {"enabled": true, "gas_limit": "45000000"}}},
				"default_config": {"fee_recipient": "` + otherPayee + `"}}`,
		}},
		"the same in YAML": {files: brought{
			"keys/proposers.yaml": "alice: &alice\r\n  fee_recipient: " + ownPayee +
				"\r\nproposer_config:\r\n  $A:\r\n    <<: *alice\r\n",
		}},
		"Teku's keymanager API": {files: brought{
			"keys/key-manager/api-proposer-config.json": `{"$A" : {"fee_recipient" : "` + ownPayee + `"}}`,
		}},
		"Lodestar's keymanager API": {gasLimit: 45e6, files: brought{
			"keys/proposerConfigs/$A": `{"feeRecipient":"` + ownPayee + `","builder":{"gasLimit":45000000}}`,
		}},
		"two files that agree": {note: "config.toml, which speaks of a fee recipient", files: brought{
			"keys/$A/suggested_fee_recipient.hex": ownPayee,
			"keys/proposerConfigs/$A":             `{"feeRecipient":"` + ownPayee + `"}`,
			"keys/config.toml":                    `suggested-fee-recipient = "` + otherPayee + `"`,
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := test.files.splitBoth(t)
			var file struct {
				Settings struct {
					Overrides []struct {
						FeeRecipient string `json:"fee_recipient"`
						GasLimit     uint64 `json:"gas_limit"`
						Validators   []int
					}
				}
			}
			text, err := os.ReadFile(filepath.Join(s.dataDir, "cluster.json"))
			noError(t, err)
			noError(t, json.Unmarshal(text, &file))
			want := fmt.Sprintf("[{%s %d [%d]}]", ownPayee, test.gasLimit, slices.Index(s.keys, s.a))
			if got := fmt.Sprint(file.Settings.Overrides); got != want || !strings.Contains(s.notes, test.note) {
				t.Errorf("got %s, want %s and %q in:\n%s", got, want, test.note, s.notes)
			}
		})
	}
}

func TestTekusHistoryIsRead(t *testing.T) {
	const (
		record = "---\nlastSignedBlockSlot: 81\nlastSignedAttestationSourceEpoch: 9\n" +
			"lastSignedAttestationTargetEpoch: 10\n"
		export = `{"metadata": {"interchange_format_version": "5"}, "data": [{"pubkey": "$A",
			"signed_blocks": [{"slot": "81"}], "signed_attestations": [{"source_epoch": "9", "target_epoch": "10"}]}]}`
	)
	requireHistory := func(t *testing.T, s splitting) {
		t.Helper()
		text, err := validator.ExportSlashing(s.dataDir)
		noError(t, err)
		history, err := slashing.ParseInterchange(text)
		noError(t, err)
		want := slashing.Watermarks{Proposed: true, Slot: 81, Attested: true, Source: 9, Target: 10}
		if history.Validators[s.a] != want || history.GenesisValidatorsRoot.String() != hoodiRoot {
			t.Errorf("got %s", text)
		}
	}
	for name, file := range map[string][2]string{
		"its own record":           {"$a.yml", record + `genesisValidatorsRoot: "` + hoodiRoot + `"`},
		"a record without a root":  {"$a.yml", record},
		"a record from an editor":  {"$a.yml", strings.NewReplacer("\n", "\r", " ", "\u00a0").Replace(record)},
		"an export without a root": {"export.json", export},
	} {
		t.Run(name, func(t *testing.T) {
			requireHistory(t, brought{"keys/slashprotection/" + file[0]: file[1]}.splitBoth(t))
			s := brought{"slashprotection/" + file[0]: file[1]}.splitBoth(t)
			noError(t,
				validator.ImportSlashing(s.dataDir, filepath.Join(s.top, "slashprotection"), validator.Console{}))
			requireHistory(t, s)
		})
	}
	s := brought{"keys/export.json": export}.withKeys().split(t, "0x00000001")
	if s.err == nil || !strings.Contains(s.err.Error(), "without a genesis validators root") {
		t.Errorf("on a chain whose root is not known: %v", s.err)
	}
}

func TestBroughtFilesThatStopTheCommand(t *testing.T) {
	bomb := "a: &a " + strings.Repeat("x", 10_000) + "\nproposer_config: [" + strings.Repeat("*a,", 10_000) + "]"
	for want, files := range map[string]brought{
		"does not hold pairs of keys": {"keys/all-accounts.keystore.json": "$WRONG_WALLET"},
		"a wallet with no keys":       {"keys/all-accounts.keystore.json": "$EMPTY_WALLET"},
		"is wrong for":                {"keys/all-accounts.keystore.json": "$WALLET", "password": "sécrets"},
		"cut: line 1 is not valid":    {"keys/cut": `{"crypto": {"kdf": {`},
		"has the fee recipient " + otherPayee: {
			"keys/$A/suggested_fee_recipient.hex": ownPayee,
			"keys/proposer-config.json": `{"proposer_config": {"$A": {"fee_recipient": "` +
				otherPayee + `"}}}`,
		},
		"40 hexadecimal digits":       {"keys/$A/suggested_fee_recipient.hex": ownPayee[:41]},
		"30 is not plausible":         {"keys/$A/suggested_gas_limit.json": "30"},
		"cannot read the fee":         {"keys/proposer-config.json": `{"proposer_config": {"$A": {"fee_rec`},
		"its aliases repeat":          {"keys/proposers.yml": "default_config:\n" + bomb},
		"no number for":               {"keys/$a.yml": "lastSignedBlockSlot: 81\nlastSignedAttestationSourceEpoch: 9"},
		"teku slashing-protection ex": {"keys/record.yml": "lastSignedBlockSlot: 81"},
		"h.json as slashing history": {
			"keys/h.json": "// mine\n" + `{"metadata": {"interchange_format_version": "5"}}`,
		},
		"shares of a dvnode cluster": {"keys/cluster.json": `{"format": "dvnode-cluster", "fee_recipient": ""}`},
	} {
		if s := files.withKeys().split(t, "hoodi"); s.err == nil || !strings.Contains(s.err.Error(), want) {
			t.Errorf("got %v, want %q", s.err, want)
		}
	}
}
