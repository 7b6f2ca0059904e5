package node

import "testing"

func TestValidatorAPIIsOnLoopbackUnlessAHostIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"3600": "127.0.0.1:3600", "\t:3600 \r": "127.0.0.1:3600", "[::1]:3600": "[::1]:3600", "0.0.0.0:1": "0.0.0.0:1",
		"localhost": "", "http://localhost:3600": "", "localhost:70000": "",
	} {
		if got, err := ValidatorAPIAddress(text); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q and %v, want %q", text, got, err, want)
		}
	}
}
