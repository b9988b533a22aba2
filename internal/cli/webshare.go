package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"broadside/internal/base/durable"
	"broadside/internal/base/period"
	"broadside/internal/base/text"
	"broadside/internal/cli/command"
	"broadside/internal/config"
	"broadside/internal/mode/webshare"
	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/proxy"
)

var errTruncated = errors.New("the document broke off\nTry again")

func webshareCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "webshare", Short: "Get web pages from the neighbours when there is no internet (an optional mode)"}
	cmd.AddCommand(webshareGetCommand(), webshareListCommand())
	return cmd
}

func webshareGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "get URL",
		Short:   "Fetch a URL from its origin, the cache or a neighbour",
		Long:    "Write the document to standard output, and its source and age to standard error.\nA neighbour's copy is not authenticated, even of an https URL.",
		Example: "  broadside webshare get https://example.org/traffic.json --out traffic.json",
		Args:    oneArgument("the URL"),
	}
	out := cmd.Flags().String("out", "", "write to this `file`, once the document is whole")
	maxAge := cmd.Flags().String("max-age", "", "take no copy older than this `time`, such as 2h")
	cmd.RunE = withMode("webshare", func(cmd *cobra.Command, cfg *config.Config, args []string) error {
		query := url.Values{"url": {args[0]}}
		if _, err := proxy.ParseURL(args[0]); err != nil {
			return command.UsageError("%w", err)
		}
		if *maxAge != "" {
			limit, err := period.Parse(*maxAge)
			if err != nil {
				return command.UsageError("--max-age %w", err)
			}
			query.Set("max_age", fmt.Sprint(max(1, int64(limit/time.Second))))
		}
		response, err := newClient(cfg).Open(cmd.Context(), webshare.GetRoute+"?"+query.Encode())
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return errTruncated
		} else if err != nil {
			return err
		}
		defer response.Body.Close()
		fmt.Fprintln(cmd.ErrOrStderr(), describeSource(response.Header))
		return saveDocument(cmd.OutOrStdout(), *out, response.Body)
	})
	return cmd
}

func describeSource(h http.Header) string {
	source, age := h.Get(proxy.SourceField), cache.Seconds(h.Get("Age"))
	switch {
	case strings.HasPrefix(source, proxy.FromNeighbour):
		return fmt.Sprintf("From %s, %s old. This copy is not authenticated.", text.Safe(source), age)
	case source == proxy.FromCache:
		return fmt.Sprintf("From this device's cache, %s old.", age)
	}
	return fmt.Sprintf("From the origin, %s old.", age)
}

func saveDocument(stdout io.Writer, path string, body io.Reader) error {
	write := func(w io.Writer) error {
		_, err := io.Copy(w, body)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return errTruncated
		}
		return err
	}
	return durable.Output(stdout, path, write)
}

func webshareListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the documents in the cache", Args: cobra.NoArgs}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = withMode("webshare", func(cmd *cobra.Command, cfg *config.Config, _ []string) error {
		listing, err := doJob[webshare.Listing](cmd, cfg, "Listing", webshare.ListRoute, nil, 0)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), listing)
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "URL\tSIZE\tAGE\tSTATE\tSOURCE")
		for _, d := range listing.Documents {
			state := "stale, not shared"
			if d.Fresh {
				state = "fresh"
			} else if d.Shared {
				state = "stale"
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", text.Safe(d.URL), text.Bytes(d.Size), time.Duration(d.Age)*time.Second, state, text.Safe(d.Source))
		}
		return table.Flush()
	})
	return cmd
}
