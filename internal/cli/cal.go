package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"broadside/internal/base/durable"
	"broadside/internal/base/period"
	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/content/repo"
	"broadside/internal/mode/cal"
	"broadside/internal/mode/cal/credential"
)

func calCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cal", Short: "Hand recordings to a depot (an optional mode)"}
	cmd.AddCommand(calIssueCommand(), calPutCommand(), calListCommand(), calGetCommand())
	return cmd
}

func calIssueCommand() *cobra.Command {
	var dir, out, role string
	cmd := &cobra.Command{
		Use:   "issue --dir CA --role ROLE --out FILE NAME",
		Short: "Make the credential of a vehicle or a depot",
		Args:  oneArgument("the device's name"),
		RunE: func(cmd *cobra.Command, args []string) error {
			who := credential.Identity{Name: args[0], Role: strings.ToLower(role)}
			if err := requireFlags(cmd, "dir", "role", "out"); err != nil {
				return err
			} else if err := config.CheckCredentialName(who.Name); err != nil {
				return command.UsageError("%w", err)
			} else if !who.Produces() && !who.Consumes() {
				return command.UsageError("--role must be %s, %s or %s", config.RoleProducer, config.RoleConsumer, config.RoleBoth)
			}
			if err := issueCredential(dir, out, who); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "The credential of %s, as %s, is in %s\n", who.Name, who.Role, text.Safe(out))
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "the CA's `folder`")
	cmd.Flags().StringVar(&role, "role", "", "the `role`: producer, consumer or both")
	cmd.Flags().StringVar(&out, "out", "", "the `file` to write, which must not exist")
	return cmd
}

func issueCredential(dir, out string, who credential.Identity) error {
	if _, err := os.Lstat(out); !errors.Is(err, fs.ErrNotExist) {
		return errors.Join(err, fmt.Errorf("%s is in the way\nRemove it, or give another --out", out))
	}
	ca, err := repo.LoadCA(dir)
	if err != nil {
		return err
	}
	secret, err := credential.Issue(ca, who)
	if err != nil {
		return err
	}
	return durable.Replace(out, durable.Private, durable.Bytes(secret))
}

// waitFlag adds the --wait flag to cmd. It returns a function that checks the flag, and builds
// the URL query for a recording's name.
func waitFlag(cmd *cobra.Command) func(name string) (string, error) {
	wait := cmd.Flags().String("wait", "30s", "stop waiting when nothing has moved for this `time`")
	return func(name string) (string, error) {
		if _, err := period.Parse(*wait); err != nil {
			return "", command.UsageError("--wait %w", err)
		}
		return "?" + url.Values{"name": {name}, "wait": {*wait}}.Encode(), nil
	}
}

func calPutCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put FILE",
		Short: "Hand a file to a consumer",
		Long:  "Queue a copy of the file, and wait until a consumer has stored it. If none does, exit with 1;\nthe copy stays queued. With --wait 0, only queue it.",
		Args:  oneArgument("the file"),
	}
	queryFor := waitFlag(cmd)
	cmd.RunE = withMode("cal", func(cmd *cobra.Command, cfg *config.Config, args []string) error {
		query, err := queryFor(filepath.Base(args[0]))
		if err != nil {
			return err
		}
		e, err := doJobWithFile[cal.Entry](cmd, cfg, "Handing over", cal.PutRoute+query, args[0])
		wait, _ := period.Parse(cmd.Flag("wait").Value.String()) // queryFor has already checked the value.
		switch {
		case err != nil:
		case e.State == cal.HandedOver:
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s (%s) is stored by %s\n", text.Safe(e.Name), text.Bytes(e.Size), e.Consumer)
		case wait == 0:
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s (%s) is queued\n", text.Safe(e.Name), text.Bytes(e.Size))
		default:
			err = fmt.Errorf("no consumer has stored %s yet\nIt stays queued, and goes by itself when one takes it. See `broadside status`", e.Name)
		}
		return err
	})
	return cmd
}

func calGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get PRODUCER/NAME",
		Short: "Print where a consumer has a recording, fetching it again if it was deleted",
		Args:  oneArgument("the recording"),
	}
	queryFor := waitFlag(cmd)
	cmd.RunE = withMode("cal", func(cmd *cobra.Command, cfg *config.Config, args []string) error {
		query, err := queryFor(args[0])
		if err != nil {
			return err
		}
		e, err := doJob[cal.Entry](cmd, cfg, "Fetching", cal.GetRoute+query, nil, 0)
		if err == nil && e.State != cal.Held {
			return errors.New("no consumer in range has given it yet\nThe daemon goes on asking until it is stopped")
		} else if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), text.Safe(e.Path))
		}
		return err
	})
	return cmd
}

func calListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List this device's recordings", Args: cobra.NoArgs}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = withMode("cal", func(cmd *cobra.Command, cfg *config.Config, _ []string) error {
		listing, err := doJob[cal.Listing](cmd, cfg, "Listing", cal.ListRoute, nil, 0)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), listing)
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "RECORDING\tSIZE\tSTATE")
		for _, e := range listing.Recordings {
			name, state := e.Producer+"/"+e.Name, e.State
			if e.State == cal.HandedOver {
				state = "handed over to " + e.Consumer
			} else if e.State != cal.Waiting {
				name = strings.TrimPrefix(e.Path, filepath.Join(cfg.CALDir(), "received")+"/")
			}
			fmt.Fprintf(table, "%s\t%s\t%s\n", text.Safe(name), text.Bytes(e.Size), text.Safe(state))
		}
		return table.Flush()
	})
	return cmd
}
