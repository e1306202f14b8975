package layers

// Stable storage holds two things: a table of small records, which changes
// atomically, and numbered files, which are written once from start to end.
// Requests on the table are carried out and answered in order, and so are those
// on files; neither waits for the other. Storage that fails, or finds what it
// holds damaged, stops the stack.

// MaxChunk is the size of every chunk of a file but the last. It keeps the delay
// that a chunk adds to other traffic small.
const MaxChunk = 256 << 10

// A Record is an entry of the table. Nobody may change its Value.
type Record struct {
	Key   uint64
	Value []byte
}

// Mounted travels up once, at the start, with what the storage holds.
type Mounted struct {
	Place   string   // for an operator
	Records []Record // in the order of their keys
	Files   []File   // in the order of their numbers
}

// A File describes a file that the storage holds.
type File struct {
	Number uint64
	Chunks uint64 // how many are intact, from the first on
}

// Commit travels down with one change to the table, which a crash leaves either
// whole or undone. It is answered by one [Committed].
type Commit struct {
	Erase []Span // carried out before Put
	Put   []Record
}

// A Span is the keys from First to Last.
type Span struct{ First, Last uint64 }

// Committed travels up when a [Commit] would survive a power failure.
type Committed struct{}

// WriteChunk travels down with the next piece of a file. Index 0 begins a file,
// and gives up any that is unfinished. It is answered by one [ChunkWritten].
type WriteChunk struct {
	File, Index uint64
	Data        []byte
	Last        bool
}

// ChunkWritten travels up when a [WriteChunk] is done. After the last, the whole
// file would survive a power failure.
type ChunkWritten struct{}

// ReadChunk travels down to ask for a piece of a finished file. It is answered
// by one [ChunkRead].
type ReadChunk struct{ File, Index uint64 }

// ChunkRead travels up with the answer to a [ReadChunk].
type ChunkRead struct{ Data []byte }

// RemoveFile travels down to delete a file, if it exists.
type RemoveFile struct{ File uint64 }

// A DamagedError stops a stack whose storage does not hold what was written.
type DamagedError struct{ Place, Detail string }

func (e *DamagedError) Error() string {
	return e.Place + " is damaged: " + e.Detail + ". If the rest of the group is well, move the directory away and " +
		"start the server again, and it copies the state from them. Otherwise restore a backup"
}
