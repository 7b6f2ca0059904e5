//go:build !linux

package realclients

import "syscall"

func diesWithParent() *syscall.SysProcAttr { return nil }
