package ssv

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"flag"
	"fmt"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

var update = flag.Bool("update", false, "write the sample cluster again")

// samplePath holds two validators' keyshares and their operators' keys, which the tests of the commands move in.
const samplePath = "../../testdata/moving/ssv"

var (
	sampleIDs = []userfile.Uint{7, 42, 618, 1905}
	sample    = filepath.Join(samplePath, "keyshares.json")
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func refused(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("want an error with %q, got %v", words, err)
	}
}

func write(t *testing.T, path string, text []byte) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, text, 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func keyPath(holder int) string {
	return filepath.Join(samplePath, fmt.Sprint("operator", sampleIDs[holder]), "encrypted_private_key.json")
}

func wrap(kind string, der []byte) string {
	return base64.StdEncoding.EncodeToString(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func lockKey(key *rsa.PrivateKey, password string) []byte {
	salt, secret := []byte(rand.Text()), x509.MarshalPKCS1PrivateKey(key)
	derived := must(pbkdf2.Key(sha256.New, password, salt, 2, 32))
	cipher.NewCTR(must(aes.NewCipher(derived[:16])), salt[:16]).XORKeyStream(secret, secret)
	return fmt.Appendf(nil, `{"checksum":{"function":"sha256","message":"%x"},
"cipher":{"function":"aes-128-ctr","message":"%x","params":{"iv":"%x"}},
"kdf":{"function":"pbkdf2","params":{"c":2,"dklen":32,"prf":"hmac-sha256","salt":"%x"}},
"pubkey":%q}
`, sha256.Sum256(slices.Concat(derived[16:], secret)), secret, salt[:16], salt, publicText(key))
}

func publicText(key *rsa.PrivateKey) string {
	return wrap("RSA PUBLIC KEY", must(x509.MarshalPKIXPublicKey(&key.PublicKey)))
}

func encrypt(key *rsa.PrivateKey, plain string) []byte {
	return must(rsa.EncryptPKCS1v15(rand.Reader, &key.PublicKey, []byte(plain))) //nolint:staticcheck // SSV's padding.
}

// newItem shares a new key, 3 of 4, at the sample's IDs.
func newItem(keys []*rsa.PrivateKey, nonce userfile.Uint) (it item) {
	order, _ := new(big.Int).SetString("73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001", 16)
	coefficients := []tbls.SecretKey{tbls.GenerateKey(), tbls.GenerateKey(), tbls.GenerateKey()}
	it.Data.Owner, it.Data.Nonce, it.Data.Key = bytes.Repeat([]byte{0xab}, 20), nonce, coefficients[0].PublicKey()
	var public, encrypted []byte
	for i, id := range sampleIDs {
		value := new(big.Int)
		for _, coefficient := range slices.Backward(coefficients) {
			value.Mul(value, big.NewInt(int64(id))).
				Add(value, new(big.Int).SetBytes(coefficient.Bytes())).Mod(value, order)
		}
		share := must(tbls.ParseSecretKey(value.FillBytes(make([]byte, 32)))).PublicKey()
		public = append(public, share[:]...)
		encrypted = append(encrypted, encrypt(keys[i], fmt.Sprintf("%#x", value))...)
		it.Data.Operators = append(it.Data.Operators, operator{id, publicText(keys[i])})
	}
	signature := coefficients[0].Sign(it.statement())
	it.Payload.Key, it.Payload.IDs = it.Data.Key, sampleIDs
	it.Payload.Shares = slices.Concat(signature[:], public, encrypted)
	return it
}

func encode(items ...item) []byte {
	return must(json.MarshalIndent(map[string][]item{"shares": items}, "", "  "))
}

func sampleItems() []item {
	var file keysharesFile
	if err := json.Unmarshal(must(os.ReadFile(sample)), &file); err != nil {
		panic(err)
	}
	return file.Shares
}

func TestEachOperatorOpensItsOwnShares(t *testing.T) {
	if *update {
		var keys []*rsa.PrivateKey
		for i := range sampleIDs {
			keys = append(keys, must(rsa.GenerateKey(rand.Reader, 2048)))
			write(t, keyPath(i), lockKey(keys[i], "sample"))
			write(t, filepath.Join(filepath.Dir(keyPath(i)), passwordName), []byte("sample\n"))
		}
		write(t, sample, encode(newItem(keys, 0), newItem(keys, 1)))
	}
	origin := must(ReadKeyshares(sample))
	if origin.Threshold != 3 || len(origin.Validators) != 2 ||
		origin.Name(3) != "SSV's operator 1905" || origin.KeepsShares(4) {
		t.Errorf("the sample was read as %+v", origin)
	}
	for holder := range origin.Holders {
		key, next := must(ReadKey(t.Context(), keyPath(holder), "")), (holder+1)%len(origin.Holders)
		if !key.Is(origin.Holders[holder]) || key.Is(origin.Holders[next]) {
			t.Errorf("key %d is taken for another's", holder)
		}
		if must(key.Shares(t.Context(), origin, holder, nil))[1].PublicKey() != origin.Validators[1].Shares[holder] {
			t.Errorf("holder %d has a wrong share", holder)
		}
		_, err := key.Shares(t.Context(), origin, next, nil)
		refused(t, err, "is damaged")
	}
}

func TestValidatorsMayComeInSeveralFiles(t *testing.T) {
	items, dir := sampleItems(), t.TempDir()
	slices.Reverse(items[1].Data.Operators)
	first := write(t, filepath.Join(dir, "a"), encode(items[0]))
	alone := write(t, filepath.Join(dir, "b"), must(json.Marshal(items[1])))
	if !reflect.DeepEqual(must(ReadKeyshares(first, alone)), must(ReadKeyshares(sample))) {
		t.Error("two files differ from one")
	}
	_, err := ReadKeyshares(sample, alone)
	refused(t, err, "twice")
}

func TestDamagedKeysharesAreRefused(t *testing.T) {
	for want, change := range map[string]func(*item){
		"did not sign":        func(it *item) { it.Data.Nonce++ },
		"wrong length":        func(it *item) { it.Payload.Shares = it.Payload.Shares[1:] },
		"fields differ":       func(it *item) { it.Data.Key[9]++ },
		"rising order":        func(it *item) { slices.Reverse(it.Payload.IDs) },
		"do not make its key": func(it *item) { it.Payload.Shares[signatureSize] ^= 0x20 },
		"not an RSA key":      func(it *item) { it.Data.Operators[2].Key = "AAAA" },
		"has other operators": func(it *item) { it.Payload.IDs[0], it.Data.Operators[0].ID = 8, 8 },
	} {
		items := sampleItems()
		change(&items[1])
		refused(t, add(&cluster.Origin{Software: cluster.SSV}, encode(items...)), want)
	}
	refused(t, add(&cluster.Origin{Software: cluster.SSV}, []byte(`{"version":"v2"}`)), "no sharesData")
}

func TestKeysAreReadInEveryForm(t *testing.T) {
	key, dir := must(ReadKey(t.Context(), keyPath(0), "")), t.TempDir()
	file := func(name, text string) string { return write(t, filepath.Join(dir, name), []byte(text)) }
	plain := wrap("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(key.private))
	spaced := file("spaced", " two words \r\n")
	for _, text := range []string{
		plain, "\uFEFF" + plain[:60] + "\r\n" + plain[60:] + " \n",
		string(must(base64.StdEncoding.DecodeString(plain))),
		string(lockKey(key.private, "two words")), string(lockKey(key.private, " two words ")),
	} {
		if got, err := ReadKey(t.Context(), file("key", text), spaced); err != nil || !got.private.Equal(key.private) {
			t.Errorf("the key that begins %.12q: %v", text, err)
		}
	}
	for want, files := range map[string][2]string{
		"is wrong for":             {keyPath(0), spaced},
		"give its password":        {file("key", string(lockKey(key.private, "a"))), ""},
		"holds no RSA private key": {file("public", publicText(key.private)), ""},
		"name the operator's":      {sample, ""},
	} {
		_, err := ReadKey(t.Context(), files[0], files[1])
		refused(t, err, want)
	}
	for _, spelling := range []string{"0x5", "05", fmt.Sprintf("%#064x", 5)} {
		if share, ok := key.share(encrypt(key.private, spelling)); !ok ||
			new(big.Int).SetBytes(share.Bytes()).Int64() != 5 {
			t.Errorf("the share %s is misread", spelling)
		}
	}
}

// DVNODE_SSV_FILES names a folder with keyshares files and encrypted operator keys that SSV's tools wrote,
// at any depth. Each key has its password beside it.
func TestSSVsOwnFiles(t *testing.T) {
	root := os.Getenv("DVNODE_SSV_FILES")
	if root == "" {
		t.Skip("DVNODE_SSV_FILES is not set")
	}
	var keys []Key
	var origins []*cluster.Origin
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if name := filepath.Base(path); name == "encrypted_private_key.json" {
			keys = append(keys, must(ReadKey(t.Context(), path, "")))
		} else if strings.HasPrefix(name, "keyshares") && strings.HasSuffix(name, ".json") {
			origins = append(origins, must(ReadKeyshares(path)))
		}
		return err
	})
	opened := 0
	for _, origin := range origins {
		for holder := range origin.Holders {
			if i := slices.IndexFunc(keys, func(k Key) bool { return k.Is(origin.Holders[holder]) }); i >= 0 {
				opened += len(must(keys[i].Shares(t.Context(), origin, holder, nil)))
			}
		}
	}
	if t.Logf("%d files, %d keys, %d shares opened", len(origins), len(keys), opened); err != nil || opened == 0 {
		t.Errorf("no share was opened: %v", err)
	}
}

func FuzzKeyshares(f *testing.F) {
	f.Add(encode(sampleItems()[0]))
	f.Fuzz(func(t *testing.T, text []byte) {
		origin := &cluster.Origin{Software: cluster.SSV}
		if add(origin, text) == nil && origin.Validators[0].PublicKey != sampleItems()[0].Data.Key {
			t.Error("another validator was made up")
		}
	})
}
