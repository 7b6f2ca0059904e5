package main

import (
	"fmt"
	"log/slog"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// logFlags adds --log-format and --log-level, and returns what makes the logger once they are parsed.
func logFlags(cmd *cobra.Command) func() (*slog.Logger, error) {
	format := cmd.Flags().String("log-format", "text", "text or json")
	level := cmd.Flags().String("log-level", "info", "debug, info, warn or error")
	choices(cmd, "log-format", "text", "json")
	choices(cmd, "log-level", "debug", "info", "warn", "error")
	return func() (*slog.Logger, error) {
		// Or the process would end when the log's reader does, in a way that systemd takes for a clean stop.
		signal.Ignore(syscall.SIGPIPE)
		var least slog.Level
		if least.UnmarshalText([]byte(strings.TrimSpace(*level))) != nil {
			return nil, fmt.Errorf("%.40q is not a log level; use debug, info, warn or error", *level)
		}
		options := &slog.HandlerOptions{Level: least}
		switch strings.ToLower(strings.TrimSpace(*format)) {
		case "text":
			return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options)), nil
		case "json":
			return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), options)), nil
		}
		return nil, fmt.Errorf("%.40q is not a log format; use text or json", *format)
	}
}
