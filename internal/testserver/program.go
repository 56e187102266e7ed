package testserver

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
)

// Program is any other long-running process, such as the relay command.
type Program struct{ proc *process }

// StartProgram runs the program at an absolute path, and returns once its output
// contains ready.
func StartProgram(path, ready string, args ...string) (*Program, error) {
	dir, err := os.MkdirTemp("", "leasecache-program-")
	if err != nil {
		return nil, err
	}
	p := &Program{&process{path: path, args: args, dir: dir, ready: ready, crash: syscall.SIGKILL}}
	if err := p.proc.start(); err != nil {
		p.Stop()
		return nil, err
	}
	return p, nil
}

// Stop sends SIGKILL and returns once the process has gone. It is safe to call
// twice.
func (p *Program) Stop() { p.proc.stop() }

// Output returns what the program has printed, until Stop.
func (p *Program) Output() string { return p.proc.log() }

// StopAndMeasure sends SIGTERM, waits for the program to end, and returns its
// peak resident size in bytes.
func (p *Program) StopAndMeasure() (int64, error) {
	p.proc.mu.Lock()
	cmd, exited := p.proc.running, p.proc.exited
	p.proc.mu.Unlock()
	if cmd == nil {
		return 0, errors.New("testserver: the program is already stopped")
	}
	// On Linux a child's rusage counts the parent's memory too, so ask /proc.
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
	defer p.Stop()
	_ = cmd.Process.Signal(syscall.SIGTERM) // fails only if it has already ended
	select {
	case <-exited:
	case <-time.After(patience):
		return 0, fmt.Errorf("testserver: the program ignored SIGTERM:\n%s", p.Output())
	}
	if len(status) == 0 {
		return cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss, nil // bytes on macOS
	}
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	if _, err := fmt.Sscan(peak, &kib); err != nil {
		return 0, fmt.Errorf("testserver: the program had already exited: %w", err)
	}
	return kib << 10, nil
}
