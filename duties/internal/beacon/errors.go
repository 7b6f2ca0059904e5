package beacon

import (
	"cmp"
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
	// known is set if the node refused only because it has the messages already.
	known bool
}

func (e *statusError) Error() string { return fmt.Sprintf("answered %d: %s", e.code, e.reason) }

// unusable wraps the reason why a well-formed answer is of no use.
type unusable struct{ error }

func unusablef(format string, args ...any) error { return unusable{fmt.Errorf(format, args...)} }

// IsNotFound reports whether a beacon node answered that it has no such thing.
func IsNotFound(err error) bool { return hasStatus(err, http.StatusNotFound) }

// IsRefusal reports whether a beacon node found the request wrong, so that repeating it is of no use.
// That includes a block that it passed on, but found invalid.
func IsRefusal(err error) bool { return hasStatus(err, http.StatusBadRequest, http.StatusAccepted) }

// lacksRoute is how the clients answer a path or a method that they do not have.
func lacksRoute(err error) bool {
	return hasStatus(err, http.StatusNotFound, http.StatusMethodNotAllowed)
}

// unlessKnown takes it for a success if the node has the message already.
func unlessKnown(err error) error {
	if status, ok := errors.AsType[*statusError](err); ok && status.known {
		return nil
	}
	return err
}

// says reports whether a node's refusal has these words.
func says(err error, words string) bool {
	status, ok := errors.AsType[*statusError](err)
	return ok && strings.Contains(status.reason, words)
}

func hasStatus(err error, codes ...int) bool {
	status, ok := errors.AsType[*statusError](err)
	return ok && slices.Contains(codes, status.code)
}

// ErrNoAnswer leaves open whether the node did what it was asked.
var ErrNoAnswer = errors.New("did not answer in time")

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
		err = ErrNoAnswer
	} else if failure, ok := errors.AsType[*url.Error](err); ok {
		err = fmt.Errorf("cannot be reached: %s", oneLine(failure.Err.Error()))
	} else if !errors.Is(err, errBlockIsOut) {
		err = fmt.Errorf("gave no usable answer: %s", oneLine(err.Error()))
	}
	return fmt.Errorf("beacon node %s %w", n.name, err)
}

// refusal reads the body of an answer that is not a success.
func (n *node) refusal(code int, page []byte) *statusError {
	var body struct {
		Message  string
		Failures []struct{ Message string }
		// Stacktraces is where Nimbus gives the cause.
		Stacktraces []string
	}
	_ = json.Unmarshal(page, &body) // A field of another shape does not spoil the rest.
	reason := cmp.Or(body.Message, http.StatusText(code))
	if len(body.Stacktraces) > 0 {
		reason += ": " + body.Stacktraces[0]
	}
	status := &statusError{code: code, partial: len(body.Failures) > 0, known: meansKnown(reason)}
	for _, failure := range body.Failures {
		if reason, status.known = failure.Message, meansKnown(failure.Message); !status.known {
			break
		}
	}
	status.reason = oneLine(withoutSecrets(reason, n.address)) + remedy(code, reason)
	return status
}

// meansKnown reports whether a node's words say that it has this very message. Every operator publishes
// the same ones, so all but the first may hear that. Another block in the same slot has other words.
func meansKnown(reason string) bool {
	reason = strings.NewReplacer(" ", "", "_", "").Replace(strings.ToLower(reason))
	return slices.ContainsFunc([]string{
		"alreadyknown", "alreadyseen", "alreadyreceived", "duplicateblock", "exiterroralreadyexists",
	}, func(words string) bool { return strings.Contains(reason, words) })
}

// remedy names the flag whose lack a refusal shows. Both are Teku's.
func remedy(code int, reason string) string {
	switch {
	case code == http.StatusForbidden:
		return " (if it is Teku, add the host name that --beacon uses to its --rest-api-host-allowlist)"
	case strings.Contains(reason, "liveness tracking is not enabled"):
		return " (start it with --beacon-liveness-tracking-enabled)"
	}
	return ""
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
