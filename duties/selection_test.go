package duties

import (
	"slices"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
)

func TestSelectionsAfterAStartAreSpreadOverLulls(t *testing.T) {
	spec := ethtest.Spec(t, time.Now(), ethtest.Values())
	var starts []float64 // in seconds, at a node that comes up as a slot begins
	for left := time.Duration(0); left < selectionLead(spec); left += spec.SlotDuration {
		starts = append(starts, max(0, left-catchUpLead(spec, left)).Seconds())
	}
	if want := []float64{0, 0, 0, 4.8, 4.8, 16.8, 16.8, 28.8}; !slices.Equal(starts, want) {
		t.Errorf("the jobs start after %v, want %v", starts, want)
	}
	if onTime := selectionLead(spec) - time.Millisecond; catchUpLead(spec, onTime) != onTime {
		t.Error("a job that is on time waits")
	}
}
