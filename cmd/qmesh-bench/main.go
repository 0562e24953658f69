// Qmesh-bench measures the real daemons beside their peers, interleaved in one run and on the same work. It is a module
// of its own, so that the peers' libraries stay out of the product. docs/performance.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"
	"time"
)

type options struct {
	bin      string
	runs     int
	length   time.Duration
	only     string
	paths    string
	machines int
	keep     string
	rest     time.Duration
	line
	congestion string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "qmesh-bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) (err error) {
	if len(os.Args) > 1 && roles[os.Args[1]] != nil {
		return roles[os.Args[1]](ctx, os.Args[2:])
	}
	var o options
	flag.StringVar(&o.bin, "bin", "../../bin", "the folder with qmesh's binaries")
	flag.IntVar(&o.runs, "runs", 7, "how often each case runs")
	flag.DurationVar(&o.length, "length", time.Second, "how long one run lasts")
	flag.StringVar(&o.only, "only", "", "only the work whose name has this text; \"long\" for the long paths, \"fleet\" for the fleet alone, and \"return\" for its first half")
	flag.StringVar(&o.paths, "paths", "", "only the paths whose name matches this regular expression")
	flag.IntVar(&o.machines, "machines", 10_000, "the size of the fleet; 0 leaves it out")
	flag.DurationVar(&o.rest, "rest", 2*time.Minute, "how long the fleet is watched while idle; Go collects garbage at least every two minutes")
	flag.StringVar(&o.keep, "keep", "", "a folder, best under /dev/shm, in which the fleet stays enrolled for later runs")
	flag.DurationVar(&o.delay, "rtt", 0, "add this round trip between each machine and its hub, in network namespaces; needs root")
	flag.Float64Var(&o.loss, "loss", 0, "with -rtt: drop this share of packets, such as 0.01")
	flag.Float64Var(&o.rate, "rate", 50, "with -rtt: the megabits a second of each machine's line")
	flag.StringVar(&o.congestion, "congestion", "bbr", "TCP's default congestion control in the namespaces, if the kernel allows it")
	flag.Parse()
	if o.runs < 1 || o.length <= 0 || o.rate <= 0 || flag.NArg() > 0 {
		return errors.New("see: qmesh-bench -help")
	}

	runtime.LockOSThread() // children die with the thread that started them
	lab, err := newLab(ctx, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lab.close()) }()
	fmt.Printf("%s; %d runs of %v, median (least to most)\n", hardware(), o.runs, o.length)
	fleetAlone := o.only == "fleet" || o.only == "return"
	if !fleetAlone && !strings.HasPrefix(o.only, "long") {
		if err := compare(lab); err != nil {
			return err
		}
	}
	if o.delay == 0 && (o.only == "" || strings.HasPrefix(o.only, "long")) {
		lab.stopAll()
		if err := compareLong(lab); err != nil {
			return err
		}
	}
	if o.machines > 0 && o.delay == 0 && (o.only == "" || fleetAlone) {
		lab.stopAll()
		return measureFleet(lab)
	}
	return nil
}

func hardware() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // without it, the line names no processor
	_, rest, _ := strings.Cut(string(info), "model name\t: ")
	model, _, _ := strings.Cut(rest, "\n")
	return fmt.Sprintf("%d cores of %s, %s", runtime.NumCPU(), model, runtime.Version())
}
