package keystore

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// quickWriter uses a KDF that costs next to nothing.
func quickWriter(password string, function KDF) *Writer {
	w := new(Writer)
	w.kdf.Function, w.kdf.Params = string(function), kdfParams[bareHex]{
		KeyLength: 32, C: 2, PRF: pbkdf2PRF, Salt: random(32),
	}
	if function == Scrypt {
		w.kdf.Params = kdfParams[bareHex]{KeyLength: 32, N: 2, R: 8, P: 1, Salt: random(32)}
	}
	w.key = must(must(newKDF(string(function), w.kdf.Params)).derive(normalPassword(password)))
	return w
}

func open(text, password string) (tbls.SecretKey, error) {
	k, err := parse([]byte(text))
	if err != nil {
		return tbls.SecretKey{}, err
	}
	return NewOpener().Open(context.Background(), k, password)
}

func TestEIP2335Vectors(t *testing.T) {
	dir := os.Getenv("DVNODE_VECTORS")
	if dir == "" {
		t.Skip("DVNODE_VECTORS is not set")
	}
	password := must(userfile.Read(filepath.Join(dir, "eip2335", "password.txt"), 1024))
	for _, name := range []string{"keystore-scrypt.json", "keystore-pbkdf2.json"} {
		secret, err := NewOpener().Open(t.Context(), must(ReadFile(filepath.Join(dir, "eip2335", name))),
			string(password))
		if err != nil ||
			hex.EncodeToString(secret.Bytes()) != "000000000019d6689c085ae165831e934ff763ae46a2a6c172b3f1b60a8ce26f" {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOneSaltAndManyIVs(t *testing.T) {
	writer, opener := must(NewWriter("password", PBKDF2)), NewOpener()
	ivs := map[string]bool{}
	for range 20 {
		secret := tbls.GenerateKey()
		text := writer.Encrypt(secret, secret.PublicKey())
		k := must(parse(text))
		if ivs[string(k.iv)] = true; !must(opener.Open(t.Context(), k, "password")).Equal(secret) {
			t.Fatal("another secret came back")
		}
		if bytes.Contains(text, []byte("0x")) ||
			!regexp.MustCompile(`"path":"","uuid":"[0-9a-f]{8}-[0-9a-f]{4}-4`).Match(text) {
			t.Fatalf("other clients would refuse %s", text)
		}
	}
	if len(ivs) != 20 || len(opener.derived) != 1 {
		t.Errorf("%d IVs and %d derivations", len(ivs), len(opener.derived))
	}
	if _, err := NewWriter("\r\n", PBKDF2); err == nil {
		t.Error("an empty password was taken")
	}
}

func TestPasswords(t *testing.T) {
	secret := tbls.GenerateKey()
	k := must(parse(quickWriter("caf\u00e9 ", Scrypt).Encrypt(secret, secret.PublicKey())))
	opener := NewOpener()
	for password, right := range map[string]bool{
		"caf\u00e9 ": true, "cafe\u0301 ": true, "caf\u00e9 \r\n": true, "\x7fca\u0085f\u00e9\u00a0": true,
		"caf\u00e9": false, "Caf\u00e9 ": false, "": false,
	} {
		if _, err := opener.Open(t.Context(), k, password); right && err != nil ||
			!right && !errors.Is(err, ErrPassword) {
			t.Errorf("%q: %v", password, err)
		}
	}
}

func TestAsPeopleSaveThem(t *testing.T) {
	secret := tbls.GenerateKey()
	text := string(quickWriter("pw", PBKDF2).Encrypt(secret, secret.PublicKey()))
	hexes := regexp.MustCompile(`"([0-9a-f]{32,})"`)
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\uFEFF"+text)))
	for name, variant := range map[string]string{
		"BOM and CRLF":   "\uFEFF" + strings.ReplaceAll(text, ",", ",\r\n"),
		"UTF-16":         string(wide),
		"capitals":       strings.ToUpper(text),
		"0x":             hexes.ReplaceAllString(text, `"0x$1"`),
		"quoted numbers": regexp.MustCompile(`:(\d+)`).ReplaceAllString(text, `:"$1"`),
		"unknown fields": strings.Replace(text, "{", `{"name":null,"description":{},`, 1),
		"no public key":  regexp.MustCompile(`"pubkey":"\w+",`).ReplaceAllString(text, ""),
	} {
		if got, err := open(variant, "pw"); err != nil || !got.Equal(secret) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	secret := tbls.GenerateKey()
	for _, c := range []struct {
		function        KDF
		from, to, words string
	}{
		{Scrypt, `"n":2`, `"n":1073741824`, "past the limit"},
		{Scrypt, `"n":2`, `"n":9223372036854775808`, "past the limit"},
		{Scrypt, `"n":2`, `"n":2097152`, "past the limit"},
		{Scrypt, `"n":2,"r":8,"p":1`, `"n":262144,"r":8,"p":9`, "past the limit"},
		{Scrypt, `"r":8`, `"r":8000000`, "past the limit"},
		{Scrypt, `"p":1`, `"p":2305843009213693952`, "past the limit"},
		{Scrypt, `"n":2`, `"n":3`, "not valid"},
		{Scrypt, `"r":8`, `"r":0`, "not valid"},
		{PBKDF2, `"c":2`, `"c":4000000000`, "outside the limit"},
		{PBKDF2, `"dklen":32`, `"dklen":16`, "dklen"},
		{PBKDF2, `hmac-sha256`, `hmac-sha1`, "only hmac-sha256"},
		{PBKDF2, `pbkdf2`, `argon2id`, "only scrypt and pbkdf2"},
		{PBKDF2, `aes-128-ctr`, `aes-256-gcm`, "only aes-128-ctr"},
		{PBKDF2, `"sha256"`, `"keccak"`, "only sha256"},
		{PBKDF2, `"version":4`, `"version":3`, "version 3"},
		{PBKDF2, `"iv":"`, `"iv":"00`, "wrong length"},
		{PBKDF2, `"iv":"\w{8}`, `"iv":"00000000`, "does not match its public key"},
		{PBKDF2, `"uuid.*`, ``, "not valid JSON"},
		{PBKDF2, `^.*`, `[{"pubkey":"00"}]`, ErrNotKeystore.Error()},
		{PBKDF2, `^.*`, `{"version":4}`, ErrNotKeystore.Error()},
	} {
		text := string(quickWriter("pw", c.function).Encrypt(secret, secret.PublicKey()))
		if _, err := open(regexp.MustCompile(c.from).ReplaceAllString(text, c.to), "pw"); err == nil ||
			!strings.Contains(err.Error(), c.words) {
			t.Errorf("%s: %v", c.to, err)
		}
	}
}

func TestScryptWaitsForMemory(t *testing.T) {
	secret := tbls.GenerateKey()
	k := must(parse(quickWriter("pw", Scrypt).Encrypt(secret, secret.PublicKey())))
	opener := NewOpener()
	opener.memory.TryAcquire(maxScryptMemory - k.kdf.memory() + 1)
	done := make(chan error)
	go func() {
		_, err := opener.Open(t.Context(), k, "pw")
		done <- err
	}()
	for opener.memory.TryAcquire(0) { // fails once somebody waits
		select {
		case err := <-done:
			t.Fatalf("it ran without room (%v)", err)
		default:
		}
	}
	opener.memory.Release(1)
	if err := <-done; err != nil {
		t.Fatal(err)
	}
}

func FuzzParse(f *testing.F) {
	secret := tbls.GenerateKey()
	f.Add(quickWriter("pw", Scrypt).Encrypt(secret, secret.PublicKey()))
	f.Add(quickWriter("pw", PBKDF2).Encrypt(secret, secret.PublicKey()))
	f.Fuzz(func(t *testing.T, text []byte) {
		k, err := parse(text)
		if err != nil {
			return
		}
		if k.kdf.memory() < 0 || k.kdf.memory() > maxScryptMemory {
			t.Fatalf("it takes %d bytes", k.kdf.memory())
		}
		if k.kdf.cost < 16 {
			_, _ = NewOpener().Open(t.Context(), k, "pw")
		}
	})
}
