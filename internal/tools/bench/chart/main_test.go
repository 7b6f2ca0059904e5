package main

import (
	"encoding/xml"
	"fmt"
	"strings"
	"testing"
)

func TestTheChartShowsTheRunsThatItIsGiven(t *testing.T) {
	var lines []string
	for _, p := range panels() {
		for _, r := range p.rows {
			lines = append(lines, fmt.Sprintf(`{"operators":%d,"delay_ns":50000000,"crashed":%d,"slow":%d,`+
				`"inputs":%q,"size":%d,"p50_ms":%d,"p99_ms":%d}`,
				r.operators, r.crashed, r.slow, r.inputs, map[bool]int{true: blockSize}[r.inputs == "distinct"],
				10+len(lines), 70+len(lines)))
		}
	}
	svg, err := draw(strings.NewReader(strings.Join(lines, "\n")))
	if err != nil || xml.Unmarshal([]byte(svg), new(struct{})) != nil {
		t.Fatalf("%v\n%s", err, svg)
	}
	for _, figure := range []int{10, 11, 12, 13, 74, 75, 76, 77} {
		if !strings.Contains(svg, fmt.Sprintf(">%d ms<", figure)) {
			t.Errorf("%d ms is missing", figure)
		}
	}
	if _, err := draw(strings.NewReader(strings.Join(lines[1:], "\n"))); err == nil ||
		!strings.Contains(err.Error(), "--operators 4 --crashed 0") {
		t.Errorf("with a run missing: %v", err)
	}
}
