package beacon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// statusError is an answer that is not a success.
type statusError struct {
	code   int
	reason string
	// partial is set if only some messages of a batch were refused.
	partial bool
}

func (e *statusError) Error() string { return fmt.Sprintf("answered %d: %s", e.code, e.reason) }

// unusable wraps the reason why a well-formed answer is of no use.
type unusable struct{ error }

func unusablef(format string, args ...any) error { return unusable{fmt.Errorf(format, args...)} }

// IsNotFound reports whether a beacon node answered that it has no such thing.
func IsNotFound(err error) bool { return hasStatus(err, http.StatusNotFound) }

// IsRefusal reports whether a beacon node found the request wrong, so that repeating it is of no use.
func IsRefusal(err error) bool { return hasStatus(err, http.StatusBadRequest) }

func hasStatus(err error, codes ...int) bool {
	status, ok := errors.AsType[*statusError](err)
	return ok && slices.Contains(codes, status.code)
}

// explain turns an error into one short sentence about this node.
func (n *node) explain(err error) error {
	if err == nil {
		return nil
	}
	if status, ok := errors.AsType[*statusError](err); ok {
		err = status
	} else if reason, ok := errors.AsType[unusable](err); ok {
		err = fmt.Errorf("gave an unusable answer: %w", reason.error)
	} else if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) {
		err = errors.New("did not answer in time")
	} else if failure, ok := errors.AsType[*url.Error](err); ok {
		err = fmt.Errorf("cannot be reached: %s", oneLine(failure.Err.Error()))
	} else {
		err = fmt.Errorf("gave no usable answer: %s", oneLine(err.Error()))
	}
	return fmt.Errorf("beacon node %s %w", n.name, err)
}

// refusal reads the body of an answer that is not a success.
func (n *node) refusal(code int, page []byte) *statusError {
	var body struct {
		Message  string
		Failures []struct{ Message string }
	}
	if json.Unmarshal(page, &body) != nil || body.Message == "" {
		body.Message = http.StatusText(code)
	}
	if len(body.Failures) > 0 {
		body.Message = body.Failures[0].Message
	}
	return &statusError{code: code, reason: oneLine(withoutSecrets(body.Message, n.address)), partial: len(body.Failures) > 0}
}

// oneLine makes a beacon node's text fit for a log line.
func oneLine(text string) string {
	text = strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) {
			return ' '
		}
		return r
	}, strings.ReplaceAll(text, "\n", ": "))
	return fmt.Sprintf("%.240s", text)
}
