package collector_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/oneshot/collector"
)

func TestEachHookHasItsMetric(t *testing.T) {
	c, registry, name := collector.New(), prometheus.NewPedanticRegistry(), oneshot.Name{Slot: 9, Kind: 2}
	registry.MustRegister(c)
	hooks := c.Hooks()
	hooks.Decided(name, oneshot.Decision{Path: oneshot.Commit}, 250*time.Millisecond)
	hooks.Expired(name)
	hooks.Muted(name, nil)
	hooks.Violated(3, nil)
	hooks.Dropped(1, 5)

	families, err := registry.Gather()
	var got []string
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			line := family.GetName()
			for _, label := range metric.GetLabel() {
				line += " " + label.GetName() + "=" + label.GetValue()
			}
			got = append(got,
				fmt.Sprint(line, " ", metric.GetCounter().GetValue()+metric.GetHistogram().GetSampleSum()))
		}
	}
	want := []string{
		"oneshot_decision_seconds kind=2 path=commit 0.25", "oneshot_dropped_messages_total peer=1 5",
		"oneshot_expired_total kind=2 1", "oneshot_muted_total kind=2 1", "oneshot_violations_total peer=3 1",
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}
