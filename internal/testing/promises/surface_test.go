package promises

import "testing"

func TestSurfaceMayOnlyGrow(t *testing.T) {
	promised := parse("run: needs=beacon\nrun --monitor: default=127.0.0.1:9660 type=string\n")
	for now, breaks := range map[string]int{
		promised.String(): 0,
		"run:\nrun --monitor: config default=127.0.0.1:9660 type=string\nrun --new: type=int\n": 0,
		"run: needs=beacon\n": 1,
		"run: needs=beacon\nrun --monitor: default=127.0.0.1:9661 type=string\n":           1,
		"run: needs=beacon needs=new\nrun --monitor: default=127.0.0.1:9660 type=string\n": 1,
	} {
		if got := parse(now).Breaks(promised); len(got) != breaks {
			t.Errorf("%q breaks %q, and should break %d promises", now, got, breaks)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
