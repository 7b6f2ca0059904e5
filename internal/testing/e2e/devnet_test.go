package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// background runs a program until the test ends.
func background(t *testing.T, program string, args ...string) (*exec.Cmd, *output) {
	t.Helper()
	printed := new(output)
	cmd := command(t.Context(), program, args...)
	cmd.Env = append(cmd.Env, "TMPDIR="+t.TempDir())
	cmd.Stdout, cmd.Stderr = printed, printed
	check(t, cmd.Start())
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("%s:\n%s", program, printed)
		}
	})
	return cmd, printed
}

func dashboardQueries(t *testing.T) (queries []string) {
	t.Helper()
	files, _ := filepath.Glob("../../../metrics/dashboard-*.json")
	for _, file := range files {
		var dashboard struct {
			Panels []struct{ Targets []struct{ Expr string } }
		}
		text, err := os.ReadFile(file)
		check(t, err)
		check(t, json.Unmarshal(text, &dashboard))
		for _, panel := range dashboard.Panels {
			for _, target := range panel.Targets {
				queries = append(queries, target.Expr)
			}
		}
	}
	if len(files) != 2 || len(queries) == 0 {
		t.Fatalf("found %d queries in %v", len(queries), files)
	}
	return queries
}

// hasData reports whether a query gives a series that is a number.
func hasData(prometheus, query string) bool {
	response, err := http.PostForm("http://"+prometheus+"/api/v1/query", url.Values{"query": {query}})
	if err != nil {
		return false
	}
	defer response.Body.Close()
	type series struct{ Value [2]json.RawMessage }
	var answer struct{ Data struct{ Result []series } }
	return json.NewDecoder(response.Body).Decode(&answer) == nil &&
		slices.ContainsFunc(answer.Data.Result, func(s series) bool { return string(s.Value[1]) != `"NaN"` })
}

func TestDevnetServesItsPageAndMetricsUntilInterrupted(t *testing.T) {
	inParallel(t)
	devnet, printed := background(t, binary, "devnet", "--slots", "0", "--slot-time", "2s", "--validators", "4")
	eventually(t, "a slot has been played", func() bool { return strings.Contains(printed.String(), " ms, ") })
	node := regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(printed.String())
	page, err := http.Get("http://" + node)
	check(t, err)
	if check(t, page.Body.Close()); page.StatusCode != http.StatusOK {
		t.Errorf("the page gave %s", page.Status)
	}
	t.Run("prometheus answers every query of the dashboards", func(t *testing.T) { scrape(t, node) })

	check(t, devnet.Process.Signal(syscall.SIGINT))
	err = devnet.Wait()
	sum := regexp.MustCompile(`[1-9]\d* duties done, (\d+) missed, 0 slashable`).FindStringSubmatch(printed.String())
	if sum == nil || (sum[1] == "0") != (err == nil) {
		t.Errorf("it ended with %v, and must fail only for a missed duty", err)
	}
}

func scrape(t *testing.T, node string) {
	if _, err := exec.LookPath("prometheus"); err != nil {
		t.Skip("it needs prometheus")
	}
	dir, prometheus := t.TempDir(), freeAddress(t)
	rules, err := filepath.Abs("../../../metrics/alerts.yml")
	check(t, err)
	config := fmt.Sprintf(`
global: {scrape_interval: 1s, evaluation_interval: 1s}
rule_files: [%q]
scrape_configs: [{job_name: dvnode, static_configs: [{targets: [%q]}]}]`, rules, node)
	check(t, os.WriteFile(filepath.Join(dir, "prometheus.yml"), []byte(config), 0o600))
	background(t, "prometheus", "--config.file", filepath.Join(dir, "prometheus.yml"),
		"--storage.tsdb.path", filepath.Join(dir, "data"), "--web.listen-address", prometheus)

	variables := strings.NewReplacer("$node", node, "$__range", "1h", "$__rate_interval", "1m", "$__interval", "1m")
	for _, query := range append(dashboardQueries(t), `dvnode_info{instance="$node"}`) {
		eventually(t, "there is data for "+query, func() bool { return hasData(prometheus, variables.Replace(query)) })
	}

	response, err := http.Get("http://" + node + "/metrics")
	check(t, err)
	defer response.Body.Close()
	lint := command(t.Context(), "promtool", "check", "metrics")
	lint.Stdin = response.Body
	if complaints, err := lint.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, complaints)
	}
}
