package identity

import (
	"os"
	"runtime"
	"strings"
)

// platform names the system and its architecture, for the operator who is asked to let this machine in.
func platform() string {
	release, _ := os.ReadFile("/etc/os-release") // without it, the kernel's name must do
	name := runtime.GOOS
	for line := range strings.Lines(string(release)) {
		if pretty, ok := strings.CutPrefix(line, "PRETTY_NAME="); ok {
			name = strings.Trim(pretty, "\"'\n")
		}
	}
	return name + ", " + runtime.GOARCH
}

// model is what the firmware says, on a PC or on a board with a device tree.
func model() string {
	var words []string
	for _, path := range []string{"/sys/class/dmi/id/sys_vendor", "/sys/class/dmi/id/product_name", "/sys/firmware/devicetree/base/model"} {
		text, _ := os.ReadFile(path) // each kind of machine lacks some
		words = append(words, strings.Fields(strings.Trim(string(text), "\x00"))...)
	}
	return strings.Join(words, " ")
}
