// Package useryaml parses users' YAML within limits, which a file's size alone does not give.
package useryaml

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// maxValues has room for ten settings for each validator of the largest cluster.
	maxValues = 3_000_000
	// With its aliases written out, a text may be so many times as long, and this much more.
	maxGrowth, slack = 4, 1 << 20
)

// ErrLimit marks a text that was refused for what it would take to read, and not for its syntax.
var ErrLimit = errors.New("it is past a limit")

// Parse returns the top node of each document in the text.
func Parse(text []byte) (tops []*yaml.Node, err error) {
	values := 0
	for _, sign := range []string{",", ":", "?", "[", "{", "- ", "-\t", "-\n"} {
		values += bytes.Count(text, []byte(sign))
	}
	if values > maxValues {
		return nil, fmt.Errorf("%w: it has more than %d values", ErrLimit, maxValues)
	}
	room := maxGrowth*len(text) + slack
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return tops, nil
		} else if err != nil {
			return nil, errors.New(strings.TrimPrefix(err.Error(), "yaml: "))
		}
		if room = roomAfter(&document, room); room < 0 {
			return nil, fmt.Errorf("%w: its aliases repeat more than 1 MiB and %d times its size", ErrLimit, maxGrowth)
		}
		tops = append(tops, document.Content...)
	}
}

// roomAfter takes a node's size, with its aliases written out, from the room. It stops once that
// is negative, as it soon is for an anchor that contains itself.
func roomAfter(top *yaml.Node, room int) int {
	for waiting := []*yaml.Node{top}; len(waiting) > 0 && room >= 0; {
		node := waiting[len(waiting)-1]
		waiting = append(waiting[:len(waiting)-1], node.Content...)
		if node.Alias != nil {
			waiting = append(waiting, node.Alias)
		}
		room -= 1 + len(node.Value) + len(node.Content)
	}
	return room
}
