package tbls

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	blst "github.com/supranational/blst/bindings/go"
)

type sharedKey struct {
	secret SecretKey
	shares []SecretKey
	public []PublicKey
}

func share(t testing.TB, n int) sharedKey {
	t.Helper()
	k := sharedKey{secret: GenerateKey()}
	var err error
	if k.shares, err = Split(k.secret, n, Quorum(n)); err != nil {
		t.Fatal(err)
	}
	for _, s := range k.shares {
		k.public = append(k.public, s.PublicKey())
	}
	return k
}

func (k sharedKey) partial(digest *Digest, operators ...int) Partial {
	p := Partial{Digest: digest, Key: k.secret.PublicKey(), KeyShares: k.public, Shares: map[int]*Share{}}
	for _, operator := range operators {
		p.Shares[operator] = new(k.shares[operator].SignShare(digest))
	}
	return p
}

// scaled is partial with scaled shares.
func (k sharedKey) scaled(digest *Digest, operators ...int) Partial {
	p := k.partial(digest)
	for _, operator := range operators {
		p.Shares[operator] = new(k.shares[operator].SignScaledShare(digest, len(k.shares)))
	}
	return p
}

func shifted(s *Share, by *blst.P2) *Share { return (*Share)(by.Add(s.point()).Serialize()) }

// smallOrderPoint returns a point of order 13 on G2's curve: the hardest kind to notice by chance.
func smallOrderPoint(t *testing.T) *blst.P2 {
	t.Helper()
	cofactor, _ := new(big.Int).SetString("5d543a95414e7f1091d50792876a202cd91de4547085abaa68a205b2e5a7ddfa628f1cb4d9e82ef21537e293a6691ae1616ec6e786f0c70cf1c38e31c7238e5", 16)
	order, _ := new(big.Int).SetString("73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001", 16)
	factor := order.Mul(order, cofactor.Quo(cofactor, big.NewInt(13*13))).Bytes()
	slices.Reverse(factor)
	for x := range byte(255) {
		compressed := Signature{0: 0x80, 95: x}
		if affine := new(blst.P2Affine).Uncompress(compressed[:]); affine != nil {
			point := new(blst.P2).AddAssign(affine).MultAssign(factor)
			if finite(point.ToAffine()) != nil && finite(point.Mult([]byte{13}).ToAffine()) == nil {
				return point
			}
		}
	}
	t.Fatal("no point of order 13")
	return nil
}

func TestQuorum(t *testing.T) {
	for n, want := range map[int]int{4: 3, 5: 4, 6: 4, 7: 5, 10: 7, 13: 9} {
		if got := Quorum(n); got != want {
			t.Errorf("Quorum(%d) = %d, want %d", n, got, want)
		}
	}
}

func TestExactlyTheQuorumsRecoverAndSign(t *testing.T) {
	message := []byte("message")
	for _, n := range []int{4, 5, 7} {
		k, digest := share(t, n), Hash(message)
		want, all := k.secret.Sign(message), k.partial(digest, rand.Perm(n)...)
		var partials []Partial
		for set := 1; set < 1<<n; set++ {
			secrets, partial := map[int]SecretKey{}, all
			partial.Shares = map[int]*Share{}
			for operator := range n {
				if set>>operator&1 == 1 {
					secrets[operator], partial.Shares[operator] = k.shares[operator], all.Shares[operator]
				}
			}
			partials = append(partials, partial)
			if got, err := Recover(secrets); err != nil || got.Equal(k.secret) != (len(secrets) >= Quorum(n)) {
				t.Fatalf("operators %b of %d: wrong outcome of Recover (%v)", set, n, err)
			}
		}
		for i, got := range NewCombiner(Quorum(n)).Combine(partials) {
			if enough := bits.OnesCount(uint(i+1)) >= Quorum(n); got.OK != enough || enough && got.Signature != want ||
				got.Bad != nil {
				t.Fatalf("operators %b of %d: %+v", i+1, n, got)
			}
		}
	}
}

func TestWeightsBeyondTheField(t *testing.T) {
	k, message := share(t, MaxOperators), []byte("message")
	operators := rand.New(rand.NewPCG(1, 2)).Perm(MaxOperators)[:Quorum(MaxOperators)]
	digest := Hash(message)
	for _, got := range NewCombiner(len(operators)).Combine([]Partial{
		k.partial(digest, operators...), k.scaled(digest, operators...),
	}) {
		if got.Signature != k.secret.Sign(message) {
			t.Error("wrong signature")
		}
	}
}

func TestScaledSharesCombineInAnyMixture(t *testing.T) {
	message := []byte("message")
	digest, combiner := Hash(message), NewCombiner(4) // one for both sizes, whose weights it must keep apart
	for _, n := range []int{5, 6} {
		k := share(t, n)
		kinds := []Partial{k.partial(digest, 0, 1, 3, 4), k.scaled(digest, 0, 1, 3, 4)}
		var partials []Partial
		for mixture := range 16 {
			partials = append(partials, k.partial(digest))
			for i, operator := range []int{0, 1, 3, 4} {
				partials[mixture].Shares[operator] = kinds[mixture>>i&1].Shares[operator]
			}
		}
		want := k.secret.Sign(message)
		for mixture, got := range combiner.Combine(partials) {
			if got.Signature != want || got.Bad != nil {
				t.Errorf("mixture %04b of %d operators: %+v", mixture, n, got)
			}
		}
		if k.public[0].VerifyShare(digest, kinds[1].Shares[0]) {
			t.Error("a scaled share passes for a plain one")
		}
	}
}

func TestNoQuorumOfScaledSharesNeedsADivision(t *testing.T) {
	for _, n := range []int{4, 7, 10} {
		for set := range uint(1 << n) {
			var terms []term
			for operator := range n {
				if set>>operator&1 == 1 {
					terms = append(terms, term{operator, n})
				}
			}
			if len(terms) == Quorum(n) && newLagrange(terms).factor != nil && newLagrange(terms).factorBits > 32 {
				t.Errorf("operators %b of %d need a long multiplication", set, n)
			}
		}
	}
}

func TestWrongScaledShareIsNamed(t *testing.T) {
	const n = 14 // whose scale, 13!, clears a stray component of order 13
	k, digest := share(t, n), Hash(nil)
	flagged := func(s *Share) *Share { s[0] ^= scaledFlag; return s }
	for name, wrong := range map[string]*Share{
		"plain but flagged":    flagged(k.partial(digest, 0).Shares[0]),
		"scaled but unflagged": flagged(k.scaled(digest, 0).Shares[0]),
		"for another size":     new(k.shares[0].SignScaledShare(digest, n-1)),
		"outside the subgroup": flagged(shifted(flagged(k.scaled(digest, 0).Shares[0]), smallOrderPoint(t))),
	} {
		p := k.scaled(digest, 1, 2, 3, 4, 5, 6, 7, 8, 9, 13)
		p.Shares[0] = wrong
		if _, ok := newAttempt(&p, new(Combined)).claimOf(0); ok == (name == "outside the subgroup") {
			t.Errorf("%s: taken for a point of G2: %v", name, ok)
		}
		got := NewCombiner(Quorum(n)).Combine([]Partial{p})[0]
		if harmless := name == "outside the subgroup" && got.Bad == nil; got.Signature != k.secret.Sign(nil) ||
			!harmless && !slices.Equal(got.Bad, []int{0}) {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestMemoIsBounded(t *testing.T) {
	var m memo[int, int]
	for i := range 10 {
		if m.get(i, 3, func() int { return -i }) != -i || m.get(i, 3, nil) != -i || len(m.known) > 3 {
			t.Fatalf("after %d it holds %v", i, m.known)
		}
	}
}

func TestCraftedSharesAreNamedAndLeftOut(t *testing.T) {
	k, message := share(t, 4), []byte("message")
	digest := Hash(message)
	good := k.partial(digest, 0, 1, 2, 3).Shares
	signature := k.shares[0].Sign(message)
	compressed := Share(append(signature[:], make([]byte, 96)...))
	offCurve := *good[0]
	offCurve[191] ^= 1
	// 3·s0 - 3·s1 + s2 is the signature, so this s2 makes it infinite.
	cancelling := new(blst.P2).AddAssign(good[1].point()).SubAssign(good[0].point()).MultAssign([]byte{3})
	for name, c := range map[string]struct {
		operator int
		share    *Share
	}{
		"another message":      {1, new(k.shares[1].SignShare(Hash(nil)))},
		"another's share":      {0, good[1]},
		"outside the subgroup": {2, shifted(good[2], smallOrderPoint(t))},
		"infinity":             {0, &Share{0x40}},
		"zeros":                {0, &Share{}},
		"nil":                  {0, nil},
		"compressed":           {0, &compressed},
		"off the curve":        {0, &offCurve},
		"cancelling the rest":  {2, (*Share)(cancelling.Serialize())},
	} {
		t.Run(name, func(t *testing.T) {
			spare, scarce := k.partial(digest, 0, 1, 2, 3), k.partial(digest, 0, 1, 2)
			spare.Shares[c.operator], scarce.Shares[c.operator] = c.share, c.share
			got := NewCombiner(3).Combine([]Partial{spare, k.partial(digest, 0, 1, 3), scarce})
			want := k.secret.Sign(message)
			if got[0].Signature != want || !slices.Equal(got[0].Bad, []int{c.operator}) {
				t.Errorf("with a share to spare: %+v", got[0])
			}
			if got[1].Signature != want || got[1].Bad != nil {
				t.Errorf("its neighbour in the batch: %+v", got[1])
			}
			if got[2].OK || !slices.Equal(got[2].Bad, []int{c.operator}) {
				t.Errorf("with none to spare: %+v", got[2])
			}
			if k.public[c.operator].VerifyShare(digest, c.share) {
				t.Error("it verifies alone")
			}
		})
	}
}

func TestSmallOrderErrorNeverSlipsThroughTheWeights(t *testing.T) {
	k, digest := share(t, 4), Hash(nil)
	crafted, honest := k.partial(digest, 0, 1, 2), k.partial(digest, 0, 1, 2)
	crafted.Shares[2] = shifted(crafted.Shares[2], smallOrderPoint(t))
	for range 50 {
		if NewCombiner(3).Combine([]Partial{crafted, honest})[0].OK {
			t.Fatal("a point outside G2 passed as a signature")
		}
	}
}

func TestErrorsInTwoSignaturesDoNotCancel(t *testing.T) {
	digest := Hash(nil)
	a, b := share(t, 4).partial(digest, 0, 1, 2), share(t, 4).partial(digest, 0, 1, 2)
	a.Shares[2] = shifted(a.Shares[2], blst.P2Generator())
	b.Shares[2] = shifted(b.Shares[2], new(blst.P2).SubAssign(blst.P2Generator()))
	for _, got := range NewCombiner(3).Combine([]Partial{a, b}) {
		if got.OK || !slices.Equal(got.Bad, []int{2}) {
			t.Errorf("%+v", got)
		}
	}
}

func TestLongBatchWithFaults(t *testing.T) {
	const count = 70
	digests := []*Digest{Hash([]byte{0}), Hash([]byte{1}), Hash([]byte{2})}
	var keys []sharedKey
	var partials []Partial
	for i := range count {
		keys = append(keys, share(t, 7))
		p := keys[i].partial(digests[i%3], 0, 1, 2, 3, 4, 5, 6)
		p.Shares[0] = p.Shares[6] // always wrong
		if i == 40 {
			p.Shares[3] = p.Shares[6]
		}
		p.Shares[7], p.Shares[-1] = p.Shares[1], p.Shares[1] // no such operators
		partials = append(partials, p)
	}
	for i, got := range NewCombiner(5).Combine(partials) {
		bad := []int{-1, 0, 7}
		if i == 40 {
			bad = []int{-1, 0, 3, 7}
		}
		if got.Signature != keys[i].secret.Sign([]byte{byte(i % 3)}) || !slices.Equal(got.Bad, bad) {
			t.Errorf("partial %d: OK %v, bad %v", i, got.OK, got.Bad)
		}
	}
}

func TestOnlyASecondWrongShareCostsAnOperatorItsOthers(t *testing.T) {
	k, digest := share(t, 4), Hash(nil)
	for wrong, rejected := range map[string]string{
		"x....": "x....", ".x...": ".x...", "xx...": "xxxxx", "..xx.": "..xxx",
	} {
		var partials []Partial
		for _, mark := range wrong {
			p := k.scaled(digest, 0, 1, 2, 3)
			if mark == 'x' {
				p.Shares[1] = p.Shares[0]
			}
			partials = append(partials, p)
		}
		for i, got := range NewCombiner(3).Combine(partials) {
			if !got.OK || !slices.Equal(got.Bad, map[byte][]int{'x': {1}}[rejected[i]]) {
				t.Errorf("%s, partial %d: OK %v, bad %v", wrong, i, got.OK, got.Bad)
			}
		}
	}
}

func TestSharesOfAnotherKeyGiveNoSignature(t *testing.T) {
	p := share(t, 4).partial(Hash(nil), 0, 1, 2)
	p.Key = GenerateKey().PublicKey()
	if got := NewCombiner(3).Combine([]Partial{p})[0]; got.OK || got.Bad != nil {
		t.Errorf("%+v", got)
	}
}

func TestBatchChecksPointAtTheWrongOnes(t *testing.T) {
	digest := Hash(nil)
	var secrets []SecretKey
	var keys []PublicKey
	var signed []Signed
	for i := range 70 {
		secrets = append(secrets, GenerateKey())
		keys = append(keys, secrets[i].PublicKey())
		signed = append(signed, Signed{keys[i], digest, new(secrets[i].SignShare(digest))})
	}
	if got := FirstMismatch(secrets, keys); got != -1 {
		t.Errorf("mismatch at %d", got)
	}
	secrets[40], secrets[41] = secrets[41], secrets[40]
	if got := FirstMismatch(secrets, keys); got != 40 {
		t.Errorf("mismatch at %d, want 40", got)
	}
	signed[3].Share, signed[4].Share, signed[69] = signed[4].Share, signed[3].Share, Signed{}
	for i, valid := range VerifyShares(signed) {
		if valid == (i == 3 || i == 4 || i == 69) {
			t.Errorf("share %d: valid is %v", i, valid)
		}
	}
}

func TestSignaturesAreEthereums(t *testing.T) {
	const suite = "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_"
	secret, message := GenerateKey(), []byte("message")
	key, signature := secret.PublicKey(), secret.Sign(message)
	if !new(blst.P2Affine).VerifyCompressed(signature[:], true, key[:], true, message, []byte(suite)) ||
		!key.Verify(message, signature) {
		t.Error("it does not verify")
	}
	if key.Verify(nil, signature) || (PublicKey{0xc0}).Verify(message, Signature{0xc0}) || (PublicKey{0xc0}).Valid() {
		t.Error("another message, or infinity, verifies")
	}
}

func TestSecretsNeverPrint(t *testing.T) {
	keys, err := DealConsensusKeys(4, 3)
	if err != nil {
		t.Fatal(err)
	}
	secret := keys[0].Secret()
	marshalled, _ := json.Marshal(struct{ Key SecretKey }{secret})
	text := string(marshalled)
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
		// fmt calls no method of an unexported field, and follows a pointer that does not suit the verb.
		text += fmt.Sprintf(strings.Repeat(verb, 4), secret, &secret, keys[0], struct{ hidden SecretKey }{secret})
	}
	little := secret.scalar().ToLEndian()
	for _, leak := range []string{
		hex.EncodeToString(secret.Bytes()[:8]), hex.EncodeToString(little[:8]), strings.Trim(fmt.Sprintf("%d",
			little[:8]), "[]"),
	} {
		if strings.Contains(text, leak) {
			t.Fatalf("the secret is in %s", text)
		}
	}
}

func TestBadArguments(t *testing.T) {
	for _, size := range [][2]int{{4, 0}, {4, 5}, {0, 0}, {MaxOperators + 1, 3}} {
		if _, err := Split(GenerateKey(), size[0], size[1]); err == nil {
			t.Errorf("split %v", size)
		}
	}
	for _, data := range [][]byte{nil, make([]byte, 32), bytes.Repeat([]byte{0xff}, 32), make([]byte, 33)} {
		if _, err := ParseSecretKey(data); err == nil {
			t.Errorf("%x is a key", data)
		}
	}
	for _, shares := range []map[int]SecretKey{nil, {-1: GenerateKey()}} {
		if _, err := Recover(shares); err == nil {
			t.Errorf("recovered from %v", shares)
		}
	}
	var key PublicKey
	want := GenerateKey().PublicKey()
	if key.UnmarshalText([]byte(" "+strings.ToUpper(want.String()))) != nil || key != want ||
		key.UnmarshalText([]byte("0x00")) == nil {
		t.Error("wrong text form")
	}
}

func TestConsensusKey(t *testing.T) {
	keys, err := DealConsensusKeys(4, 3)
	if err != nil {
		t.Fatal(err)
	}
	message := []byte("coin")
	sharesOf := func(operators ...int) map[int][]byte {
		shares := map[int][]byte{}
		for _, operator := range operators {
			shares[operator] = keys[operator].Share(message)
		}
		return shares
	}
	want, _ := keys[0].Combine(message, sharesOf(0, 1, 2))
	if !keys[3].Verify(message, want) || keys[3].Verify([]byte("other"), want) ||
		keys[3].Verify(message, keys[0].Share(message)) {
		t.Fatal("wrong verdict")
	}
	if got, _ := keys[1].Combine(message, sharesOf(0, 1, 3)); !bytes.Equal(got, want) {
		t.Error("another quorum gives another coin")
	}
	if got, bad := keys[1].Combine(message, sharesOf(0, 1)); got != nil || bad != nil {
		t.Error("two of four sign")
	}

	infinity := append([]byte{0xc0}, make([]byte, 47)...)
	var outside *blst.P1Affine
	for x := byte(1); outside == nil; x++ {
		outside = new(blst.P1Affine).Uncompress(append(append([]byte{0x80}, make([]byte, 46)...), x))
	}
	// Multiplying by the group's order leaves only the stray component, which a pairing does not see.
	order, _ := hex.DecodeString("01000000fffffffffe5bfeff02a4bd5305d8a10908d83933487d9d2953a7ed73")
	stray := new(blst.P1).AddAssign(outside).MultAssign(order)
	plus := func(point []byte) []byte { return stray.Add(new(blst.P1Affine).Uncompress(point)).Compress() }
	if keys[0].Verify(message, plus(want)) || keys[0].Verify(message, infinity) || keys[0].Verify(message, nil) {
		t.Error("a second string of bytes verifies")
	}
	for _, wrong := range [][]byte{nil, {1}, infinity, keys[2].Share(nil), plus(keys[2].Share(message))} {
		shares := sharesOf(0, 1, 3)
		shares[2] = wrong
		if got, bad := keys[0].Combine(message, shares); !bytes.Equal(got, want) || !slices.Equal(bad, []int{2}) {
			t.Errorf("share %x: bad %v", wrong, bad)
		}
		delete(shares, 3)
		if got, bad := keys[0].Combine(message, shares); got != nil || !slices.Equal(bad, []int{2}) {
			t.Errorf("share %x with none to spare: bad %v", wrong, bad)
		}
	}
}

func TestConsensusKeyIsRestored(t *testing.T) {
	keys, err := DealConsensusKeys(4, 3)
	if err != nil {
		t.Fatal(err)
	}
	text, _ := json.Marshal(keys[1].Public())
	var public ConsensusPublic
	if err := json.Unmarshal(text, &public); err != nil {
		t.Fatal(err)
	}
	secret, _ := ParseSecretKey(keys[1].Secret().Bytes())
	if restored, err := NewConsensusKey(public, 1, secret); err != nil ||
		!bytes.Equal(restored.Share(nil), keys[1].Share(nil)) {
		t.Fatal(err)
	}
	if _, err := NewConsensusKey(public, 2, secret); err == nil {
		t.Error("it passes for another operator's")
	}
	public.Key = ConsensusPublicKey{0xc0}
	if _, err := NewConsensusKey(public, 1, secret); err == nil {
		t.Error("infinity passes for a key")
	}
}

// BenchmarkForgers combines one slot's sync contributions among seven operators, of whom some forge every share.
func BenchmarkForgers(b *testing.B) {
	for _, c := range []struct{ shares, forgers int }{{5, 0}, {5, 2}, {7, 2}} {
		b.Run(fmt.Sprintf("shares=%d/forgers=%d", c.shares, c.forgers), func(b *testing.B) {
			k, combiner := share(b, 7), NewCombiner(5)
			var partials []Partial
			for i := range byte(19) {
				p := k.scaled(Hash([]byte{i}), []int{0, 1, 2, 3, 4, 5, 6}[:c.shares]...)
				for forger := range c.forgers {
					p.Shares[forger] = p.Shares[4]
				}
				partials = append(partials, p)
			}
			for b.Loop() {
				if got := combiner.Combine(partials)[18]; len(got.Bad) != c.forgers {
					b.Fatalf("%+v", got)
				}
			}
		})
	}
}
