package testserver

import (
	"errors"
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
)

const (
	loopback = "127.0.0.1"

	// Ports lie below the kernel's ephemeral range, so that no outgoing
	// connection takes the port of a killed server before it restarts.
	firstPort = 12000
	portCount = 10000

	// A Cluster node also listens this far above its client port.
	clusterBusOffset = 10000
)

// handedOut keeps a killed server's port from going to another server.
var handedOut sync.Map

func freePort() (string, error) {
	for range 1000 {
		port := firstPort + rand.IntN(portCount)
		if _, used := handedOut.LoadOrStore(port, true); !used && canBind(port) && canBind(port+clusterBusOffset) {
			return strconv.Itoa(port), nil
		}
	}
	return "", errors.New("testserver: found no free loopback port")
}

func canBind(port int) bool {
	l, err := net.Listen("tcp", net.JoinHostPort(loopback, strconv.Itoa(port)))
	return err == nil && l.Close() == nil
}
