package testserver

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
)

// offPath lists where Debian and Homebrew put servers that PATH may not reach.
var offPath = []string{
	"/usr/sbin",
	"/usr/lib/postgresql/*/bin",
	"/opt/homebrew/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
}

// find returns the path of a program, preferring PATH and then the newest
// installed version.
func find(name string) (string, error) {
	if path, err := exec.LookPath(name); err == nil {
		return path, nil
	}
	for _, dir := range offPath {
		if paths, _ := filepath.Glob(filepath.Join(dir, name)); len(paths) > 0 {
			return slices.Max(paths), nil
		}
	}
	return "", fmt.Errorf("testserver: %s is not installed (`make servers` installs it): %w", name, exec.ErrNotFound)
}
