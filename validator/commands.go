package validator

import (
	"context"
	"io"

	"github.com/alea-dv/dvnode/validator/internal/ops"
)

const (
	// DefaultCeremonyTimeout is the timeout of a CeremonyConfig that names none.
	DefaultCeremonyTimeout = ops.DefaultCeremonyTimeout
	// DefaultGasLimit is the gas limit of Terms that name none.
	DefaultGasLimit = ops.DefaultGasLimit
)

type (
	// ApprovalConfig is what the commands have in common with which an operator gives their word.
	ApprovalConfig = ops.ApprovalConfig
	// BackupConfig says what to back up.
	BackupConfig = ops.BackupConfig
	// RestoreConfig says what to restore.
	RestoreConfig = ops.RestoreConfig
	// CeremonyConfig is one operator's part in DKG or Reshare.
	CeremonyConfig = ops.CeremonyConfig
	// CombineConfig describes how to turn a cluster back into ordinary keystores.
	CombineConfig = ops.CombineConfig
	// SharesConfig describes an export of one operator's key shares.
	SharesConfig = ops.SharesConfig
	// ClusterConfig describes a cluster whose keys are all made on this machine.
	ClusterConfig = ops.ClusterConfig
	// CreatedCluster is what CreateCluster made.
	CreatedCluster = ops.CreatedCluster
	// IdentityConfig describes an operator.
	IdentityConfig = ops.IdentityConfig
	// DefinitionConfig describes a cluster whose keys are to be made in a ceremony.
	DefinitionConfig = ops.DefinitionConfig
	// MoveFrom names the Charon or SSV cluster whose validators a definition takes over.
	MoveFrom = ops.MoveFrom
	// Brought is what an operator of that cluster brings to the ceremony.
	Brought = ops.Brought
	// PlanConfig says how a cluster is to change. With no change, a reshare only renews the shares.
	PlanConfig = ops.PlanConfig
	// RelayConfig describes a relay. It serves the operators of the cluster file, those of
	// the definition and those listed, and at least one of the three must be given.
	RelayConfig = ops.RelayConfig
	// SettingsChange is what an operator approves. What it leaves out stays as it is.
	SettingsChange = ops.SettingsChange
	// Terms is what a new cluster is to be, in the words of the flags of the same
	// names. Network and FeeRecipient are required, and the rest have defaults.
	Terms = ops.Terms
	// Deposit is how new validators are funded. WithdrawalAddress is required.
	Deposit = ops.Deposit
)

// DKG makes a new cluster's keys together with its other operators, so that nobody ever holds one whole.
func DKG(ctx context.Context, config CeremonyConfig) error {
	return ops.DKG(ctx, config)
}

// Reshare replaces a cluster, together with the others, by the one in a plan from PlanReshare.
func Reshare(ctx context.Context, config CeremonyConfig) error {
	return ops.Reshare(ctx, config)
}

// Combine rebuilds the validators' whole keys, and writes them with the merged
// slashing history. The directories' shares are retired before the keys appear.
// If it is killed in between, running it again finishes the job.
func Combine(ctx context.Context, config CombineConfig) error {
	return ops.Combine(ctx, config)
}

// ExportShares writes the operator's key shares as keystores, for its own validator client.
func ExportShares(ctx context.Context, config SharesConfig) error {
	return ops.ExportShares(ctx, config)
}

// CreateCluster writes a data directory for each operator, and deposit data
// for new keys. It works offline, and writes everything or nothing.
func CreateCluster(ctx context.Context, config ClusterConfig) (*CreatedCluster, error) {
	return ops.CreateCluster(ctx, config)
}

// Identity returns the one line that introduces an operator to the others. It
// makes the data directory and its identity key, unless they exist.
func Identity(config IdentityConfig) (string, error) {
	return ops.Identity(config)
}

// CreateDefinition writes the file that every operator brings to the ceremony.
func CreateDefinition(config DefinitionConfig) error {
	return ops.CreateDefinition(config)
}

// ClearSighting lets a node that has seen its keys live elsewhere watch again. It may be running.
func ClearSighting(ctx context.Context, config ApprovalConfig) error {
	return ops.ClearSighting(ctx, config)
}

// Exit gives this operator's approval for the exit of the validators with these public keys or indices, or of all.
func Exit(ctx context.Context, config ApprovalConfig, publicKeys []string, all bool) error {
	return ops.Exit(ctx, config, publicKeys, all)
}

// PresignExit is Exit for an exit that the nodes sign and keep, and never send.
func PresignExit(ctx context.Context, config ApprovalConfig, validators []string, all bool) error {
	return ops.PresignExit(ctx, config, validators, all)
}

// ExportExits writes the pre-signed exits of some validators, or with none named all that are signed, to a folder.
func ExportExits(ctx context.Context, dataDir, out string, validators []string, console Console) error {
	return ops.ExportExits(ctx, dataDir, out, validators, console)
}

// ApproveDeposit gives this operator's approval for new deposit data, in place of any earlier one.
func ApproveDeposit(ctx context.Context, config ApprovalConfig, validators []string, all bool, terms Deposit) error {
	return ops.ApproveDeposit(ctx, config, validators, all, terms)
}

// ExportDeposit writes the deposit data that was approved last to a new file.
func ExportDeposit(dataDir, out string, console Console) error {
	return ops.ExportDeposit(dataDir, out, console)
}

// ImportSlashing raises a stopped node's slashing protection to what an
// EIP-3076 file holds about its validators: all of it, or none.
func ImportSlashing(dataDir, file string, console Console) error {
	return ops.ImportSlashing(dataDir, file, console)
}

// ExportSlashing returns a stopped node's slashing protection as an EIP-3076 file.
func ExportSlashing(dataDir string) (file []byte, err error) {
	return ops.ExportSlashing(dataDir)
}

// RecoverSlashing makes a node safe to start whose slashing database was lost
// or is out of date, by refusing everything up to the end of the present epoch.
func RecoverSlashing(dataDir string, console Console) error {
	return ops.RecoverSlashing(dataDir, console)
}

// Backup writes all that Restore needs to one encrypted file. The node may be running.
func Backup(ctx context.Context, config BackupConfig) error {
	return ops.Backup(ctx, config)
}

// Restore makes a data directory from a backup, with slashing protection that covers all that the lost one
// can have signed. It writes everything or nothing.
func Restore(ctx context.Context, config RestoreConfig) error {
	return ops.Restore(ctx, config)
}

// LockShares makes a stopped node's shares, and any that it gets later, need
// the password in a file outside its data directory.
func LockShares(ctx context.Context, dataDir, passwordFile string) error {
	return ops.LockShares(ctx, dataDir, passwordFile)
}

// UnlockShares undoes LockShares.
func UnlockShares(ctx context.Context, dataDir, passwordFile string) error {
	return ops.UnlockShares(ctx, dataDir, passwordFile)
}

// PlanReshare writes the file that every participant brings to Reshare.
func PlanReshare(config PlanConfig) error {
	return ops.PlanReshare(config)
}

// Relay prints how operators name the relay, and then runs it until ctx ends.
func Relay(ctx context.Context, config RelayConfig) error {
	return ops.Relay(ctx, config)
}

// ShowSettings prints the settings in force, and the changes that wait for approval.
func ShowSettings(ctx context.Context, config ApprovalConfig) error {
	return ops.ShowSettings(ctx, config)
}

// ApproveSettings gives this operator's approval for a change, in place of any that is still waiting.
func ApproveSettings(ctx context.Context, config ApprovalConfig, wanted SettingsChange) error {
	return ops.ApproveSettings(ctx, config, wanted)
}

// WithdrawSettings takes back this operator's approval for a change that is still waiting.
func WithdrawSettings(ctx context.Context, config ApprovalConfig) error {
	return ops.WithdrawSettings(ctx, config)
}

// WriteStatus shows what the status page shows, for the node that runs from a data directory.
func WriteStatus(ctx context.Context, out io.Writer, dataDir string, asJSON bool) error {
	return ops.WriteStatus(ctx, out, dataDir, asJSON)
}
