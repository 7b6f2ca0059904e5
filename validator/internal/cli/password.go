package cli

import (
	"bufio"
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/term"
)

// AskPassword reads a password from a terminal, unseen and twice if it is a new one. From anything else it
// reads one line.
func AskPassword(ctx context.Context, c Console, answers io.Reader, isNew bool) (string, error) {
	file, _ := answers.(*os.File)
	if answers == nil {
		return "", nil
	} else if file == nil || !term.IsTerminal(int(file.Fd())) {
		return interruptible(ctx, func() ([]byte, error) {
			line, _ := bufio.NewReader(io.LimitReader(answers, 64<<10)).ReadBytes('\n')
			return line, nil
		})
	}
	terminal := int(file.Fd())
	before, err := term.GetState(terminal)
	if err != nil {
		return "", err
	}
	defer func() { _ = term.Restore(terminal, before) }() // An interrupted read leaves the echo off.
	ask := func(prompt string) (string, error) {
		Tell(c, prompt)
		defer Tell(c, "\n")
		return interruptible(ctx, func() ([]byte, error) { return term.ReadPassword(terminal) })
	}
	password, err := ask("Password: ")
	if err != nil || !isNew {
		return password, err
	}
	again, err := ask("The same again: ")
	if err == nil && again != password {
		err = errors.New("the two passwords differ; try again")
	}
	return password, err
}

// interruptible leaves a read behind when ctx ends.
func interruptible(ctx context.Context, read func() ([]byte, error)) (string, error) {
	var text []byte
	done := make(chan error, 1)
	go func() {
		var err error
		text, err = read()
		done <- err
	}()
	select {
	case <-ctx.Done():
		return "", ctx.Err()
	case err := <-done:
		return string(text), err
	}
}
