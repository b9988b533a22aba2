package simcli

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"broadside/internal/base/period"
	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/planner/city"
	"broadside/internal/planner/report"
	"broadside/internal/planner/spread"
	"broadside/internal/planner/trace"
)

const (
	cityVehicles, maxCityVehicles = 600, 1_000_000
	citySeconds                   = 3600
	maxRuns, maxStations          = 1000, 10_000
	minRange, maxRange            = 10, 5000

	aboutTraces = "A TRACE is SUMO floating-car XML, GPX or CSV, plain or gzipped, or a folder of them.\nWith none, a built-in city is used."
)

// worldFlags are the flags that both `run` and `plan` have.
type worldFlags struct {
	spread.Settings
	readOptions            trace.Options
	size, within, maxGap   string
	vehicles, autoStations int
	stationPlaces          []string
}

func addWorldFlags(cmd *cobra.Command) *worldFlags {
	f := new(worldFlags)
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.within, "within", "", "the `time` that the update has, such as 15m or 1h (default the whole trace)")
	flags.StringVar(&f.size, "size", "20MB", "the `size` of the file or patch")
	flags.Float64Var(&f.Range, "range", 150, "the radio's range in `metres`")
	flags.IntVar(&f.autoStations, "infostations", 0, "put this `many` fixed seeds where most vehicles pass")
	flags.StringArrayVar(&f.stationPlaces, "infostation", nil, "put a fixed seed at `LAT,LON`, or X,Y in a trace of metres; may be repeated")
	flags.IntVar(&f.Runs, "runs", 20, "how `many` random choices of vehicles to try")
	flags.Uint64Var(&f.RandomSeed, "random-seed", 1, "the `number` that the choices and the built-in city come from")
	flags.IntVar(&f.vehicles, "vehicles", cityVehicles, "how `many` drive in the built-in city, which grows with them")
	flags.StringVar(&f.maxGap, "max-gap", "2m", "the `time` between two fixes beyond which the device was off")
	flags.StringVar(&f.readOptions.Columns, "columns", "", "a CSV's `columns`, as in vehicle=Unit,time=3,lat=N,lon=E")
	flags.StringVar(&f.readOptions.DateOrder, "dates", "", "the `order` in a CSV's dates: dmy, mdy or ymd; or that numbers are seconds or excel days")
	flags.StringVar(&f.readOptions.Zone, "zone", "", "the time `zone` of times that name none, such as Europe/Berlin or +01:00")
	return f
}

func parseSeconds(flag, value string) (float64, error) {
	d, err := period.Parse(value)
	if err != nil {
		return 0, command.UsageError("--%s %s: %w", flag, value, err)
	} else if d == 0 {
		return 0, command.UsageError("--%s must be more than 0", flag)
	}
	return d.Seconds(), nil
}

// check validates the flags. It runs before the trace is read, because reading may take a long
// time.
func (f *worldFlags) check(cmd *cobra.Command, paths []string) (err error) {
	if err := f.readOptions.Check(); err != nil {
		return command.UsageError("%w", err)
	}
	size, err := config.ParseSize(f.size)
	f.Size = float64(size)
	switch {
	case err != nil:
		return command.UsageError("--size %s %s", f.size, strings.Replace(err.Error(), " in quotes", "", 1))
	case size == 0:
		return command.UsageError("--size must be more than 0")
	case !(f.Range >= minRange && f.Range <= maxRange):
		return command.UsageError("--range must be from %d to %d metres", minRange, maxRange)
	case f.Runs < 1 || f.Runs > maxRuns:
		return command.UsageError("--runs must be from 1 to %d", maxRuns)
	case f.autoStations < 0 || f.autoStations > maxStations:
		return command.UsageError("--infostations must be from 0 to %d", maxStations)
	case len(paths) > 0 && cmd.Flags().Changed("vehicles"):
		return command.UsageError("--vehicles is for the built-in city; to equip only some of a trace's, use --equipped")
	case f.vehicles < 2 || f.vehicles > maxCityVehicles:
		return command.UsageError("--vehicles must be from 2 to %d", maxCityVehicles)
	case f.within != "":
		if f.Seconds, err = parseSeconds("within", f.within); err != nil {
			return err
		}
	}
	f.MaxGap, err = parseSeconds("max-gap", f.maxGap)
	return err
}

// open reads or generates the trace, and returns the world to simulate.
func (f *worldFlags) open(cmd *cobra.Command, paths []string) (*spread.World, report.Input, error) {
	t, in, err := f.load(cmd, paths)
	if err != nil {
		return nil, in, err
	}
	if length := math.Ceil(t.Duration()); f.Seconds > length+1 && len(paths) > 0 {
		return nil, in, fmt.Errorf("--within is %s, but the trace lasts only %s\nGive a longer trace, or a shorter time", f.within, report.Time(length))
	} else if f.Seconds == 0 {
		f.Seconds = length
	}
	f.Stations = []spread.Point{}
	w := spread.NewWorld(t, f.Settings)
	if err := f.placeStations(w, t); err != nil {
		return nil, in, err
	}
	in.Vehicles = len(t.Tracks)
	in.Notes = append([]string{}, t.Notes...)
	if in.Vehicles < 2 && len(w.Stations) == 0 {
		return nil, in, fmt.Errorf("the trace has only one vehicle, %s\nGive the tracks of the whole fleet", t.Tracks[0].Name)
	}
	if gaps := w.GapFraction(); gaps > 0.5 {
		return nil, in, fmt.Errorf("%.0f%% of the fixes are over %s from the next, so the devices would hardly be on\n"+
			"Use a log with more fixes, or raise --max-gap; vehicles then go straight from fix to fix", 100*gaps, f.maxGap)
	}
	if len(w.Stations) < f.autoStations+len(f.stationPlaces) {
		in.Notes = append(in.Notes, "the area has room for only "+text.Count(len(w.Stations), "infostation"))
	}
	for _, note := range in.Notes {
		cmd.PrintErrln("Note:", note)
	}
	return w, in, nil
}

func (f *worldFlags) load(cmd *cobra.Command, paths []string) (*trace.Trace, report.Input, error) {
	if err := f.check(cmd, paths); err != nil {
		return nil, report.Input{}, err
	} else if len(paths) == 0 {
		f.Seconds = cmp.Or(f.Seconds, citySeconds)
		return city.City{Vehicles: f.vehicles, Seconds: f.Seconds, RandomSeed: f.RandomSeed}.Trace(), report.Input{Name: "the built-in city"}, nil
	}
	task := command.NewTask(cmd)
	name := paths[0]
	defer task.Clear()
	f.readOptions.Progress = func(done, total uint64) { task.Progress("Reading", done, max(done, total)) }
	if len(paths) > 1 {
		name += fmt.Sprintf(" and %d more", len(paths)-1)
	}
	t, err := trace.Read(cmd.Context(), paths, f.readOptions)
	return t, report.Input{Name: name}, err
}

func (f *worldFlags) placeStations(w *spread.World, t *trace.Trace) error {
	for _, place := range f.stationPlaces {
		first, second, _ := strings.Cut(place, ",")
		a, errA := strconv.ParseFloat(strings.TrimSpace(first), 64)
		b, errB := strconv.ParseFloat(strings.TrimSpace(second), 64)
		if errA != nil || errB != nil || !(math.Abs(a)+math.Abs(b) < 1e8) || t.Project != nil && (math.Abs(a) > 90 || math.Abs(b) > 180) {
			return command.UsageError("--infostation %s must be a latitude and longitude such as 52.52,13.40, or X,Y if the trace is in metres", place)
		}
		p := spread.Point{X: float32(a), Y: float32(b)}
		if t.Project != nil {
			p.X, p.Y = t.Project(a, b)
		}
		if !w.IsPassed(p) {
			return fmt.Errorf("no vehicle comes within range of --infostation %s\nCheck the order of the two numbers, and that they are in the trace's units", place)
		}
		w.Stations = append(w.Stations, p)
	}
	if f.autoStations > 0 {
		w.Stations = append(w.Stations, w.BusiestPlaces(f.autoStations)...)
	}
	return nil
}

// parsePercent parses a percentage, with or without the % sign.
func parsePercent(flag, value string) (float64, error) {
	percent, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(value, "%")), 64)
	if err != nil || !(percent > 0 && percent <= 100) {
		return 0, command.UsageError("--%s %s must be a percentage above 0 and up to 100", flag, value)
	}
	return percent, nil
}

func checkReceivers(w *spread.World, s spread.Scenario) error {
	if w.Receivers(s) < 1 {
		return fmt.Errorf("with %g%% of %s equipped and %s, none is left to get the update\nRaise --equipped, or use fewer seeds",
			s.Equipped, text.Count(w.Vehicles(), "vehicle"), text.Count(s.Seeds, "seed"))
	}
	return nil
}
