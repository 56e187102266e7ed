// Package testserver runs real Redis, PostgreSQL and MariaDB servers for tests
// and lab commands, on Linux and macOS.
//
// Each server listens on a free loopback port and keeps its files in a
// temporary directory, which Stop removes. On Linux a server also ends when the
// process that started it dies.
package testserver
