package testserver

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// startSleeper starts a program from a thread that ends straight afterwards.
func startSleeper(t *testing.T) *Program {
	var p *Program
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		var err error
		p, err = StartProgram("/bin/sh", "ready", "-c", "echo ready; exec /bin/sleep 600")
		started <- err
	}()
	require.NoError(t, <-started)
	t.Cleanup(p.Stop)
	return p
}

func TestChildOutlivesTheThreadThatAskedForIt(t *testing.T) {
	peak, err := startSleeper(t).StopAndMeasure()
	require.NoError(t, err)
	require.Positive(t, peak)
}

func TestChildDiesWithItsParent(t *testing.T) {
	if flag.Arg(0) == "parent" {
		child := startSleeper(t).proc
		fmt.Println(child.running.Process.Pid, child.dir, "started")
		<-child.exited
		return
	}
	self, err := os.Executable()
	require.NoError(t, err)
	parent, err := StartProgram(self, "started", "-test.run=^"+t.Name()+"$", "parent")
	require.NoError(t, err)
	child := strings.Fields(parent.Output())
	defer os.RemoveAll(child[1])
	parent.Stop()
	require.Eventually(t, func() bool {
		stat, err := os.ReadFile("/proc/" + child[0] + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	}, patience, time.Millisecond)
}
