package alea_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/alea-dv/dvnode"

func goTool(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off", "GOPROXY=off")
	var complaints strings.Builder
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go %v: %v\n%s%s", args, err, out, &complaints)
	}
	return string(out)
}

func TestLibrariesPullInNeitherLibp2pNorEthereum(t *testing.T) {
	modules := strings.Fields(goTool(t, "..", "list", "-deps",
		"-f", "{{with .Module}}{{.Path}}{{end}}", "./alea/...", "./oneshot", "./signer/tbls"))
	slices.Sort(modules)
	want := []string{module, "github.com/supranational/blst", "golang.org/x/sync", "google.golang.org/protobuf"}
	if modules = slices.Compact(modules); !slices.Equal(modules, want) {
		t.Errorf("the libraries need %q, want only %q", modules, want)
	}
}

func TestAnotherModuleRunsTheExamples(t *testing.T) {
	dir := t.TempDir()
	checkout, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	// go.mod and go.sum come along so that nothing needs to be downloaded.
	for _, name := range []string{
		"go.mod", "go.sum", "oneshot/example_test.go",
		"alea/example_test.go", "alea/example_store_test.go", "alea/aba/example_test.go", "alea/vcbc/example_test.go",
	} {
		content, err := os.ReadFile(filepath.Join(checkout, name))
		if err == nil {
			err = os.MkdirAll(filepath.Join(dir, filepath.Dir(name)), 0o755)
		}
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, name), content, 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	goTool(t, dir, "mod", "edit", "-module=example.org/user",
		"-require="+module+"@v0.0.0", "-replace="+module+"="+checkout)
	out := goTool(t, dir, "test", "-v", "-vet=off", "./...")
	if passed := strings.Count(out, "--- PASS: Example"); passed < 5 {
		t.Errorf("%d examples passed:\n%s", passed, out)
	}
}
