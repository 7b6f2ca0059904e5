package main

import (
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator"
)

func newRunCommand() *cobra.Command {
	var config validator.Config
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run this operator's node",
		Long: `Run this operator's node until it gets SIGINT or SIGTERM. Beacon nodes and other
operators that are not up yet are waited for. The status page, /metrics, /livez and
/readyz are served at --monitor.`,
		Example: "  dvnode run --data-dir node --beacon localhost:5052",
	}
	nodeFlags(cmd, &config)
	require(cmd, "beacon")
	cmd.Flags().StringVar(&config.Monitor, "monitor", "127.0.0.1:9660", "`HOST:PORT` of the status page and metrics")
	cmd.Flags().StringArrayVar(&config.MonitorHosts, "monitor-host", nil,
		"DNS `name` under which the status page is opened, other than localhost; repeat it for more")
	boost := cmd.Flags().Uint64("builder-boost-factor", 100,
		"`percent` at which a builder's bid counts against a local payload; 0 takes one only if there is no other")
	cmd.Flags().StringVar(&config.Graffiti, "graffiti", "",
		"up to 32 bytes of `text` for the blocks that this operator proposes")
	cmd.Flags().StringArrayVar(&config.ValidatorGraffiti, "validator-graffiti",
		nil, "other graffiti for one validator, as `PUBKEY=TEXT`; repeat it for more")
	cmd.Flags().BoolVar(&config.Doppelganger, "doppelganger",
		true, "before keys that were split first sign, watch two epochs for their use elsewhere")
	newLogger := logFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if config.Logger, err = newLogger(); err != nil {
			return err
		}
		if *boost != 100 {
			config.BuilderBoostFactor = boost
		}
		// Most garbage is blobs, which are quick to collect and would otherwise double the memory.
		if os.Getenv("GOGC") == "" {
			debug.SetGCPercent(50)
		}
		node, err := validator.Start(cmd.Context(), config)
		if err != nil {
			if cmd.Context().Err() != nil {
				return nil // It was told to stop while it opened its keys.
			}
			return err
		}
		return node.Wait()
	}
	return cmd
}

// nodeFlags adds what run and doctor share.
func nodeFlags(cmd *cobra.Command, config *validator.Config) {
	dataDirFlag(cmd, &config.DataDir)
	sharesPasswordFlag(cmd, &config.SharesPasswordFile)
	linkFlags(cmd, &config.Links)
	flags := cmd.Flags()
	// A string slice would quote a URL that it cannot split, credentials and all.
	flags.StringArrayVar(&config.Beacons, "beacon", nil,
		"`URL` of a beacon node's HTTP API; list several, the preferred one first")
	flags.BoolVar(&config.Builder, "builder", false,
		"accept blocks from builders (MEV); all operators should agree on this")
	flags.StringArrayVar(&config.BuilderURLs, "builder-url", nil,
		"`URL` of a builder to ask for bids from Gloas on, which implies --builder; all operators should list the same")
	flags.StringVar(&config.ValidatorAPI, "validator-api", "",
		"`HOST:PORT` at which this operator's own validator client signs the duties; a port alone means loopback")
	remoteSignerFlags(cmd, &config.RemoteSigner)
}

func remoteSignerFlags(cmd *cobra.Command, remote *signer.RemoteConfig) {
	flags := cmd.Flags()
	flags.StringVar(&remote.URL, "remote-signer", "", "`URL` of a remote signer that holds this operator's shares")
	flags.StringVar(&remote.CAFile, "remote-signer-ca", "",
		"PEM `file` with the authority that the remote signer's certificate is from")
	flags.StringVar(&remote.CertFile, "remote-signer-cert", "",
		"PEM `file` with the client certificate for the remote signer")
	flags.StringVar(&remote.KeyFile, "remote-signer-key", "", "PEM `file` with that certificate's key")
}
