package cli

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"strings"
)

// ReadYes reports whether the next line says yes.
func ReadYes(ctx context.Context, answers io.Reader) (bool, error) {
	answer := make(chan string, 1)
	go func() { // a read from a terminal cannot be interrupted
		line, _ := bufio.NewReader(io.LimitReader(cmp.Or[io.Reader](answers, strings.NewReader("")), 1<<10)).
			ReadString('\n')
		answer <- strings.ToLower(strings.Trim(line, " \t\r\n\uFEFF"))
	}()
	select {
	case <-ctx.Done():
		return false, ctx.Err()
	case line := <-answer:
		return line == "yes" || line == "y", nil
	}
}
