package tests

import (
	"flag"
	"path"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/tests/internal/overlay"
)

var runMutants = flag.Bool("mutants", false, "remove each sync in turn, and require a test to notice")

// These replace calls of package durably. They still name it, or its import would not compile.
const (
	skipDirSync     = "func() error { _ = durably.SyncDir; return nil }()"
	makeDirUnsynced = "func() error { _ = durably.MakeDir; return os.Mkdir(l.cfg.Dir, 0o700) }()"
)

// Each mutant is the production code with one sync removed or ignored.
var syncMutants = []struct {
	name    string
	edit    overlay.Edit
	imports string // a package that the edit needs and the file lacks, if any
	test    string // which must fail; it is in the package of the edited file
}{
	{
		name: "do not sync commits",
		edit: overlay.Edit{
			File: "layers/disk/table.go",
			Old:  "NoFreelistSync: true,",
			New:  "NoFreelistSync: true, NoSync: true,",
		},
		test: "TestACommitIsNotAcknowledgedUnlessItIsSynced",
	},
	{
		name: "acknowledge a commit that has failed",
		edit: overlay.Edit{
			File: "layers/disk/disk.go",
			Old:  "t.commit(commits...); err != nil",
			New:  "t.commit(commits...); false",
		},
		test: "TestACommitIsNotAcknowledgedUnlessItIsSynced",
	},
	{
		name: "do not sync a snapshot",
		edit: overlay.Edit{File: "layers/disk/files.go", Old: "f.writing.Sync(), ", New: ""},
		test: "TestTheLastChunkIsNotAcknowledgedUnlessTheFileIsSynced",
	},
	{
		name: "do not sync the name of a snapshot",
		edit: overlay.Edit{File: "layers/disk/files.go", Old: "durably.SyncDir(f.dir)", New: skipDirSync},
		test: "TestTheLastChunkIsNotAcknowledgedUnlessItsNameIsSynced",
	},
	{
		name: "do not sync an inherited table",
		edit: overlay.Edit{File: "layers/disk/open.go", Old: "t.db.Sync(), ", New: ""},
		test: "TestAnInheritedTableIsSynced",
	},
	{
		name: "mount without syncing what is inherited",
		edit: overlay.Edit{File: "layers/disk/open.go", Old: "return t.syncInherited(dir)", New: "return nil"},
		test: "TestAnOldDirectoryIsNotMountedUnlessItIsSynced",
	},
	{
		name: "do not sync a new data directory",
		edit: overlay.Edit{File: "layers/disk/create.go", Old: "durably.MakeDir(dir)", New: "os.MkdirAll(dir, 0o700)"},
		test: "TestANewDirectoryIsSyncedBeforeItIsMounted",
	},
	{
		name: "do not sync the marker of a restore",
		edit: overlay.Edit{File: "layers/disk/create.go", Old: "0o600), durably.SyncDir(dir)", New: "0o600)"},
		test: "TestCreateSyncsEachStepBeforeTheNext",
	},
	{
		name: "do not sync the name of a new table",
		edit: overlay.Edit{File: "layers/disk/create.go", Old: "return durably.SyncDir(dir)", New: "return nil"},
		test: "TestCreateSyncsEachStepBeforeTheNext",
	},
	{
		name: "do not sync the removal of the marker",
		edit: overlay.Edit{
			File: "layers/disk/create.go",
			Old:  "os.Remove(marker), durably.SyncDir(dir)",
			New:  "os.Remove(marker)",
		},
		test: "TestCreateSyncsEachStepBeforeTheNext",
	},
	{
		name: "ignore Config.Sync",
		edit: overlay.Edit{File: "layers/disktable/table.go", Old: "t.mustSync || t.cfg.Sync", New: "t.mustSync"},
		test: "TestWithSyncAJobThatIsDoneSurvivesAPowerFailure",
	},
	{
		name: "ignore Table.Sync",
		edit: overlay.Edit{File: "layers/disktable/table.go", Old: "t.mustSync = true", New: ""},
		test: "TestAJobThatAsksForASyncSurvivesAPowerFailure",
	},
	{
		name: "ignore Table.Sync in a job that changes nothing",
		edit: overlay.Edit{
			File: "layers/disktable/table.go",
			Old:  "t.mustSync = true",
			New:  "t.mustSync = !t.batch.Empty()",
		},
		test: "TestASyncCoversEarlierJobs",
	},
	{
		name: "do not sync the write-ahead log",
		edit: overlay.Edit{
			File: "layers/disktable/table.go",
			Old:  "LogData(nil, pebble.Sync)",
			New:  "LogData(nil, pebble.NoSync)",
		},
		test: "TestWithSyncAJobThatIsDoneSurvivesAPowerFailure",
	},
	{
		name: "do not sync in the background",
		edit: overlay.Edit{File: "layers/disktable/table.go", Old: "signal(t.written)", New: ""},
		test: "TestWithoutSyncJobsAreSyncedInTheBackground",
	},
	{
		name:    "do not sync a new directory of records",
		edit:    overlay.Edit{File: "layers/disktable/open.go", Old: "durably.MakeDir(l.cfg.Dir)", New: makeDirUnsynced},
		imports: "os",
		test:    "TestANewDirectoryIsSyncedBeforeTheFirstJobIsDone",
	},
	{
		name: "ignore --sync",
		edit: overlay.Edit{File: "cmd/kvserver/main.go", Old: "Sync: f.Sync", New: "Sync: false"},
		test: "TestWithTheSyncFlagAWriteIsNotAcknowledgedUnlessItIsSynced",
	},
	{
		name: "do not sync a backup",
		edit: overlay.Edit{File: "cmd/internal/server/backup.go", Old: "temp.Sync()", New: "nil"},
		test: "TestABackupDoesNotAppearUnlessItIsSynced",
	},
	{
		name: "do not sync the name of a backup",
		edit: overlay.Edit{
			File: "cmd/internal/server/backup.go",
			Old:  "durably.SyncDir(filepath.Dir(path))",
			New:  skipDirSync,
		},
		test: "TestTheNameOfABackupIsSynced",
	},
	{
		name: "do not sync the parent of a new directory",
		edit: overlay.Edit{File: "internal/durably/durably.go", Old: "return SyncDir(parent)", New: "return nil"},
		test: "TestMakeDirSyncsEachNewName",
	},
	{
		name: "do not sync any directory",
		edit: overlay.Edit{
			File: "internal/durably/durably.go",
			Old:  "(*os.File).Sync",
			New:  "func(*os.File) error { return nil }",
		},
		test: "TestSyncDirReachesTheKernel",
	},
}

func TestMutantsOfTheSyncsAreCaught(t *testing.T) {
	for _, m := range syncMutants {
		t.Run(m.name, func(t *testing.T) {
			edits := []overlay.Edit{m.edit}
			if m.imports != "" {
				const list = "import (\n"
				edits = append(edits, overlay.Edit{File: m.edit.File, Old: list, New: list + `"` + m.imports + `";`})
			}
			files := overlay.Apply(t, edits...) // always, so that the list keeps up with the code
			if !*runMutants {
				return
			}
			if runtime.GOOS != "linux" {
				t.Skip("some of the tests need Linux")
			}
			pkg := "./" + path.Dir(m.edit.File)
			out, err := files.GoTest(t, pkg, "-count", "1", "-timeout", "1m", "-run", "^"+m.test+"$")
			require.Error(t, err, "not caught:\n%s", out)
			require.Contains(t, out, "--- FAIL: "+m.test, "the test did not run to a failure")
			require.Contains(t, out, "Error Trace:", "no assertion has failed")
			require.NotContains(t, out, "panic:")
			t.Log(out)
		})
	}
}
