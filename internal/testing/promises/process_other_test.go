//go:build !linux

package promises

import "syscall"

func diesWithParent() *syscall.SysProcAttr { return nil }
