// Chart draws the picture in docs/performance.md. It reads the lines that `dvnode bench consensus --json`
// and `dvnode bench blocks --json` print, and writes SVG.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/bench"
	"github.com/alea-dv/dvnode/oneshot"
)

const (
	delay = 50 * time.Millisecond
	// blockSize tells the runs of bench blocks, whose inputs are distinct, from those of bench consensus.
	blockSize = 20_000
)

// row is one case, with what Charon's QBFT took in it, as docs/performance.md gives it.
type row struct {
	label                    string
	inputs                   bench.Inputs
	operators, crashed, slow int
	qbft                     float64
}

type panel struct {
	title  string
	figure func(bench.Latency) float64
	rows   []row
}

func panels() []panel {
	return []panel{
		{"All operators up: median", func(l bench.Latency) float64 { return l.P50 }, []row{
			{"Attestation, 4 operators", bench.Same, 4, 0, 0, 158},
			{"Attestation, 13 operators", bench.Same, 13, 0, 0, 199},
			{"Block, 4 operators", bench.Distinct, 4, 0, 0, 158},
			{"Block, 13 operators", bench.Distinct, 13, 0, 0, 203},
		}},
		{"With faults: 99th percentile", func(l bench.Latency) float64 { return l.P99 }, []row{
			{"Attestation, 1 of 4 slow", bench.Same, 4, 0, 1, 564},
			{"Attestation, 1 of 4 crashed", bench.Same, 4, 1, 0, 1214},
			{"Attestation, 4 of 13 crashed", bench.Same, 13, 4, 0, 4311},
			{"Block, 1 of 4 crashed", bench.Distinct, 4, 1, 0, 1214},
		}},
	}
}

func main() {
	svg, err := draw(os.Stdin)
	if err == nil {
		_, err = fmt.Print(svg)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

const (
	ours, theirs = "#1f6feb", "#9aa4af"
	longestBar   = 320
)

func draw(lines io.Reader) (string, error) {
	var results []bench.ConsensusResult
	for decoder := json.NewDecoder(lines); ; {
		var result bench.ConsensusResult
		if err := decoder.Decode(&result); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return "", fmt.Errorf("the input is not that of dvnode bench consensus --json: %w", err)
		}
		results = append(results, result)
	}

	var svg strings.Builder
	text := func(x, y float64, style, content string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%.0f"%s>%s</text>`+"\n", x, y, style, content)
	}
	bar := func(x, y, width float64, color, label string) {
		fmt.Fprintf(&svg, `<rect x="%.0f" y="%.0f" width="%.1f" height="14" fill="%s"/>`, x, y, width, color)
		text(x+width+6, y+12, "", label)
	}
	svg.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" width="840" height="350" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="840" height="350" rx="6" fill="#fff"/>` + "\n")
	text(20, 30, ` font-size="16" font-weight="bold"`, fmt.Sprintf("Time to decide, at a one-way delay of %d ms",
		delay.Milliseconds()))
	bar(590, 17, 14, ours, "dvnode")
	bar(680, 17, 14, theirs, "Charon's QBFT")
	for i, p := range panels() {
		x, longest := 20+410*float64(i), 0.0
		text(x, 64, ` font-weight="bold"`, p.title)
		figures := make([]float64, len(p.rows))
		for j, r := range p.rows {
			result, err := r.find(results)
			if err != nil {
				return "", err
			}
			figures[j] = p.figure(result.Latency)
			longest = max(longest, figures[j], r.qbft)
		}
		for j, r := range p.rows {
			y := 90 + 60*float64(j)
			text(x, y, "", r.label)
			bar(x, y+6, longestBar*figures[j]/longest, ours, fmt.Sprintf("%.0f ms", figures[j]))
			bar(x, y+22, longestBar*r.qbft/longest, theirs, fmt.Sprintf("%.0f ms", r.qbft))
		}
	}
	text(20, 335, ` font-size="11" fill="#59636e"`,
		"The two panels have different scales. QBFT was measured in the same way, on a like machine, at another time.")
	return svg.String() + "</svg>\n", nil
}

func (r row) find(results []bench.ConsensusResult) (bench.ConsensusResult, error) {
	setup := bench.Setup{Operators: r.operators, Delay: delay, Crashed: r.crashed, Slow: r.slow}
	for _, result := range slices.Backward(results) {
		if result.Setup == setup && result.Inputs == r.inputs &&
			(result.Size == blockSize) == (r.inputs == bench.Distinct) &&
			result.Mode == oneshot.Fast && result.Decided == result.Instances {
			return result, nil
		}
	}
	command := "consensus"
	if r.inputs == bench.Distinct {
		command = "blocks"
	}
	return bench.ConsensusResult{}, fmt.Errorf(
		"the input lacks a complete run of: dvnode bench %s --json --delay %v --operators %d --crashed %d --slow %d",
		command, delay, r.operators, r.crashed, r.slow)
}
