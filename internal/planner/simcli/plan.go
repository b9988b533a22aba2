package simcli

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"broadside/internal/cli/command"
	"broadside/internal/planner/report"
	"broadside/internal/planner/spread"
)

func planCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "plan [TRACE...]", Short: "Find how many seeds a coverage needs",
		Long:    "Find the fewest seed vehicles that reach a coverage in time. Exit with 1 if no number does.\n\n" + aboutTraces,
		Example: "  broadside-sim plan --coverage 90 --within 1h",
	}
	coverage := cmd.Flags().String("coverage", "90", "the `percentage` of equipped vehicles that must have the update")
	equipped := cmd.Flags().String("equipped", "100", "the `percentage` of vehicles that have a device")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	flags := addWorldFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		percent, coverageErr := parsePercent("coverage", *coverage)
		equippedPercent, equippedErr := parsePercent("equipped", *equipped)
		if err := errors.Join(coverageErr, equippedErr); err != nil {
			return err
		} else if percent <= 1 {
			return command.UsageError("--coverage is a percentage: write 90 for nine in ten")
		}
		w, in, err := flags.open(cmd, paths)
		if err == nil {
			err = checkReceivers(w, spread.Scenario{Equipped: equippedPercent})
		}
		if err != nil {
			return err
		}
		task := command.NewTask(cmd)
		needs, err := w.Plan(cmd.Context(), equippedPercent, percent, func(pass int, done float64) { showProgress(task, fmt.Sprint("Searching, pass ", pass), done) })
		task.Clear()
		if err != nil {
			return err
		}
		plan := report.Plan{Input: in, Settings: w.Settings, Equipped: equippedPercent, Coverage: percent, Needs: needs}
		if *asJSON {
			err = plan.JSON(cmd.OutOrStdout())
		} else {
			err = plan.Summary(cmd.OutOrStdout())
		}
		if err == nil && !slices.ContainsFunc(needs, func(n spread.Requirement) bool { return n.Model == spread.Broadside && n.Reached }) {
			return errors.New("no number of seeds is enough: too many vehicles meet nobody in that time\nAllow more time, equip more vehicles, or add infostations")
		}
		return err
	}
	return cmd
}
