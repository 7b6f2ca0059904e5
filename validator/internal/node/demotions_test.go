package node

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

func TestVersion1OfTheDemotionsOpensForItsClusterOnly(t *testing.T) {
	const samples = "../../testdata/formats/"
	c, err := cluster.Read(samples + "split/cluster.json")
	succeed(t, err)
	if all, err := readDemotions(samples+"demoted", c); err != nil || len(all) != 1 ||
		all[0].Operator != 2 || all[0].Blocks != 61 {
		t.Errorf("%+v, %v", all, err)
	}
	if all, err := readDemotions(samples+"demoted", new(cluster.Cluster)); err != nil || len(all) > 0 {
		t.Errorf("after a reshare: %+v, %v", all, err)
	}
	text, err := os.ReadFile(samples + "demoted/" + demotionsName)
	succeed(t, err)
	for _, damaged := range []string{string(text[:40]),
		strings.Replace(string(text), `"operator": 2`, `"operator": 4`, 1)} {
		dir := t.TempDir()
		succeed(t, os.WriteFile(filepath.Join(dir, demotionsName), []byte(damaged), 0o600))
		if _, err := readDemotions(dir, c); err == nil || !strings.Contains(err.Error(), "or delete it") {
			t.Errorf("a damaged file: %v", err)
		}
	}
}
