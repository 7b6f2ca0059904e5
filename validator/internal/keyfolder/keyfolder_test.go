package keyfolder

import (
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// layout is files by path. In paths and content $A and $B are two public keys;
// in content $KEY_A and $KEY_B are their keystores, and $ROOT is the top folder.
type layout map[string]string

const (
	right       = "grüße aus Köln"
	interchange = `{"metadata":{"interchange_format_version":"5","genesis_validators_root":"0x01"},"data":[]}`
)

type fixture struct {
	a, b   tbls.SecretKey
	values map[string]string
}

func newFixture(t *testing.T) fixture {
	writer, err := keystore.NewWriter(right, keystore.PBKDF2)
	if err != nil {
		t.Fatal(err)
	}
	a, b := tbls.GenerateKey(), tbls.GenerateKey()
	keyA := string(writer.Encrypt(a, a.PublicKey()))
	return fixture{a, b, map[string]string{
		"A": a.PublicKey().String(), "B": b.PublicKey().String(),
		"KEY_A": keyA, "KEY_B": string(writer.Encrypt(b, b.PublicKey())),
		"NAMELESS_A":   strings.Replace(keyA, a.PublicKey().String()[2:], "", 1),
		"WITHDRAWAL_A": strings.Replace(keyA, `"path":""`, `"path":"m/12381/3600/0/0"`, 1),
		"CUT_A":        keyA[:200],
		"ABSURD_A":     strings.Replace(keyA, "262144", "4000000000", 1),
	}}
}

// open writes the files, and opens the folder "top/"+start with the password file "top/shared" if there is one.
func (f fixture) open(t *testing.T, files layout, start string) (*Folder, []tbls.SecretKey, error) {
	top := t.TempDir()
	expand := func(name string) string {
		if name == "ROOT" {
			return top
		}
		return f.values[name]
	}
	for path, content := range files {
		path = filepath.Join(top, os.Expand(path, expand))
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(os.Expand(content, expand)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	folder, err := Scan(t.Context(), filepath.Join(top, start))
	if err != nil {
		return nil, nil, err
	}
	shared := ""
	if _, ok := files["shared"]; ok {
		shared = filepath.Join(top, "shared")
	}
	keys, err := folder.Open(t.Context(), shared, nil)
	var secrets []tbls.SecretKey
	for _, key := range keys {
		secrets = append(secrets, key.Secret)
	}
	return folder, secrets, err
}

func TestLayouts(t *testing.T) {
	f := newFixture(t)
	for name, test := range map[string]struct {
		files            layout
		start            string
		notes, histories int
	}{
		"deposit CLI": {start: "validator_keys", notes: 2, files: layout{
			"validator_keys/keystore-m_12381_3600_0_0_0-1700000000.json":   "$KEY_A",
			"validator_keys/keystore-m_12381_3600_1_0_0-1700000000.json":   "$KEY_B",
			"validator_keys/._keystore-m_12381_3600_1_0_0-1700000000.json": "\x00\x05",
			"validator_keys/deposit_data-1700000000.json":                  `[{"pubkey":"$A","deposit_data_root":""}]`,
			"shared": "\uFEFF" + right + "\r\n",
		}},
		"Lighthouse": {start: "validators", notes: 5, files: layout{
			"validators/$A/voting-keystore.json":     "$KEY_A",
			"validators/$A/withdrawal-keystore.json": "$KEY_B",
			"elsewhere/key.json":                     "$KEY_B",
			"validators/slashing_protection.sqlite":  "SQLite format 3\x00",
			"validators/validator_key_cache.json":    `{"crypto":{},"uuids":[]}`,
			"validators/api-token.txt":               "token",
			"secrets/$A":                             right,
			"validators/validator_definitions.yml": "---\n" +
				"- {enabled: true, voting_public_key: '$A', voting_keystore_path: /gone/k.json, " +
				"voting_keystore_password_path: /gone/p}\n" +
				"- {enabled: true, voting_public_key: $B, voting_keystore_path: '$ROOT/elsewhere/key.json', " +
				"voting_keystore_password: " + right + "}\n" +
				"- {enabled: true, voting_public_key: '0x" + strings.Repeat("a", 96) + "', type: web3signer}\n",
		}},
		"Teku": {notes: 2, histories: 2, files: layout{
			"validator/key-manager/remote/$B.json":           `{"pubkey":"$B","url":"http://localhost:1"}`,
			"keys/group/one.json":                            "$KEY_A",
			"keys/group/one.json.lock":                       "1",
			"passwords/group/one.txt":                        right + "\n",
			"validator/key-manager/local/two.json":           "$KEY_B",
			"validator/key-manager/local-passwords/two.txt":  right,
			"validator/slashprotection/$A.yml":               "lastSignedBlockSlot: 1",
			"validator/slashprotection/what-i-exported.json": interchange,
		}},
		"Nimbus": {notes: 3, files: layout{
			"validators/$A/keystore.json":            "$KEY_A",
			"validators/$B/keystore.json":            "$KEY_B",
			"validators/0xaa/remote_keystore.json":   `{"version":2}`,
			"validators/slashing_protection.sqlite3": "SQLite format 3\x00",
			"wallets/one.json":                       `{"version":1,"crypto":{}}`,
			"secrets/$A":                             right,
			"secrets/$B":                             right,
		}},
		"Lodestar": {notes: 2, histories: 1, files: layout{
			"keystores/$A/voting-keystore.json": "$NAMELESS_A",
			"keystores/$B/voting-keystore.json": "$KEY_B",
			"cache/local_keystores.cache":       `{"version":4,"crypto":{}}`,
			"validator-db/CURRENT":              "MANIFEST-000002",
			"slashing_protection.json":          interchange,
			"secrets/$A":                        right,
			"secrets/$B":                        right,
		}},
		"by hand": {notes: 4, files: layout{
			"keystore-2.JSON":         "$KEY_A",
			"keystore-2.txt":          "out of date",
			"keystore-10.json":        "$KEY_B",
			"backup/keystore-10.json": "$KEY_B",
			"other.json":              "$WITHDRAWAL_A",
			"settings.json":           "{not JSON",
			"history.json":            `{"visited":[]}`,
			"shared":                  right,
		}},
	} {
		t.Run(name, func(t *testing.T) {
			folder, secrets, err := f.open(t, test.files, test.start)
			if err != nil {
				t.Fatal(err)
			}
			if len(secrets) != 2 || !slices.ContainsFunc(secrets, f.a.Equal) ||
				!slices.ContainsFunc(secrets, f.b.Equal) {
				t.Errorf("got %d keys, or the wrong ones", len(secrets))
			}
			if len(folder.Notes) != test.notes || len(folder.Histories) != test.histories {
				t.Errorf("got notes %q and histories %q", folder.Notes, folder.Histories)
			}
		})
	}
}

func TestNoValidatorIsLeftBehindInSilence(t *testing.T) {
	f := newFixture(t)
	const definitions = "validator_definitions.yml"
	for want, files := range map[string]layout{
		"holds no validator keystore":   {"notes.txt": ""},
		"a.json: line 1 is not valid":   {"a.json": "$CUT_A", "b.json": "$KEY_B"},
		"keystore-1.json: it is not an": {"keystore-1.json": "", "b.json": "$KEY_B"},
		"one.json: it is not an":        {"one.json": "", "one.txt": right, "b.json": "$KEY_B"},
		"rounds of PBKDF2":              {"a.json": "$ABSURD_A"},
		"limit of 1 MiB":                {"keystore.json": strings.Repeat(" ", 1<<20) + "$KEY_A"},
		"no password for":               {"a.json": "$KEY_A"},
		"spaces count":                  {"a.json": "$KEY_A", "a.txt": right + " \n"},
		"not Unicode text":              {"a.json": "$KEY_A", "a.txt": "gr\xfc\xdfe aus K\xf6ln"},
		"a.json: line 2 is not Unicode": {"a.json": "$KEY_A\xe9", "b.json": "$KEY_B", "shared": right},
		"has disabled":                  {"a.json": "$KEY_A", definitions: "- {enabled: false, voting_public_key: $A}"},
		"whose keystore is not in": {
			"a.json": "$KEY_A", definitions: "- {voting_public_key: $B, voting_keystore_path: /gone}",
		},
		"not a list of Lighthouse's": {"a.json": "$KEY_A", definitions: right},
		"shares of a dvnode cluster": {
			"shares-password.txt": right, "cluster.json": `{"format":"dvnode-cluster"}`, "a.json": "$KEY_A",
		},
	} {
		_, _, err := f.open(t, files, "")
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		} else if strings.Contains(err.Error(), "aus K") {
			t.Errorf("%v gives away the password", err)
		}
	}
}

func TestPublishedKeystores(t *testing.T) {
	vectors := os.Getenv("DVNODE_VECTORS")
	if vectors == "" {
		t.Skip("DVNODE_VECTORS is not set")
	}
	folder, err := Scan(t.Context(), filepath.Join(vectors, "eip2335"))
	if err != nil {
		t.Fatal(err)
	}
	secrets, err := folder.Open(t.Context(), filepath.Join(vectors, "eip2335", "password.txt"), nil)
	if err != nil || folder.Len() != 2 || len(secrets) != 1 ||
		hex.EncodeToString(secrets[0].Secret.Bytes()) !=
			"000000000019d6689c085ae165831e934ff763ae46a2a6c172b3f1b60a8ce26f" {
		t.Fatalf("got %d keys from %d keystores, %v", len(secrets), folder.Len(), err)
	}
}

func FuzzProposerConfig(f *testing.F) {
	f.Add("a: &a {fee_recipient: x}\nproposer_config: {'0x" + strings.Repeat("a", 96) + "': {<<: [*a], builder: *a}}")
	f.Add("default_config: &a {<<: *a}")
	f.Fuzz(func(t *testing.T, text string) {
		path := filepath.Join(t.TempDir(), "proposers.yml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		folder := &Folder{choices: map[tbls.PublicKey][]choice{}}
		if err := folder.readProposerConfig(path); err != nil && !strings.Contains(err.Error(), path) {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
