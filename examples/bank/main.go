// Bank replicates a state machine of its own, which applies a transfer once however often a client
// sends it. It runs three replicas in one process, and crashes one:
//
//	go run ./examples/bank
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"time"

	"github.com/pilha-go/pilha/apps/group"
)

// A bank is the state: what each account holds, and the answer to each client's latest transfer.
type bank struct {
	Balances map[string]int
	Latest   map[string]answer // by client
}

type answer struct {
	Number  int
	Verdict string
}

// A transfer is a command. A client numbers its transfers from 1, and has one under way at a time.
type transfer struct {
	Client   string
	Number   int
	From, To string
	Amount   int
}

// Apply runs on every replica, and its result goes to the caller. A client that gets no answer cannot
// know whether its transfer was applied, so it sends the same again. The number tells the bank which it is.
func (b *bank) Apply(command []byte) string {
	var t transfer
	if err := json.Unmarshal(command, &t); err != nil {
		return "refused, as it is no transfer"
	}
	latest := b.Latest[t.Client]
	switch {
	case t.Number < latest.Number || t.Number < 1:
		return "refused, as its number is out of date"
	case t.Number > latest.Number:
		latest = answer{t.Number, b.move(t)}
		b.Latest[t.Client] = latest
	}
	return latest.Verdict
}

func (b *bank) move(t transfer) (verdict string) {
	if t.Amount < 0 || b.Balances[t.From] < t.Amount {
		return fmt.Sprintf("refused, as %s has only %d", t.From, b.Balances[t.From])
	}
	b.Balances[t.From] -= t.Amount
	b.Balances[t.To] += t.Amount
	return "done"
}

func (b *bank) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(b) }

func (b *bank) Restore(r io.Reader) error {
	*b = bank{}
	return json.NewDecoder(r).Decode(b)
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	var banks []*bank
	var replicas []*group.Replica[string]
	cfg := group.Config{Bind: "127.0.0.1:0", Group: "bank"}
	for range 3 {
		b := &bank{Balances: map[string]int{"ana": 100}, Latest: map[string]answer{}}
		r, err := group.Replicate(ctx, b, group.Total(cfg))
		if err != nil {
			return err
		}
		defer func() { _ = r.Leave(ctx) }()
		banks = append(banks, b)
		replicas = append(replicas, r)
		cfg.Seeds = append(cfg.Seeds, r.Self().Addr.String())
	}

	first := transfer{Client: "till", Number: 1, From: "ana", To: "rui", Amount: 40}
	if err := send(ctx, replicas[0], first); err != nil {
		return err
	}

	// Close stops a replica without leaving the group, so the others see a crash.
	if err := replicas[0].Close(); err != nil {
		return err
	}

	// Had the crash come a moment earlier, the client would have got ErrUnknown. It would then do this.
	if err := send(ctx, replicas[1], first); err != nil {
		return err
	}
	second := transfer{Client: "till", Number: 2, From: "ana", To: "rui", Amount: 70}
	if err := send(ctx, replicas[1], second); err != nil {
		return err
	}
	return replicas[2].Read(ctx, func() { fmt.Println(banks[2].Balances) })
}

func send(ctx context.Context, r *group.Replica[string], t transfer) error {
	command, err := json.Marshal(t)
	if err != nil {
		return err
	}
	// Do returns what Apply returned, and then an error of its own if the group could not answer.
	verdict, err := r.Do(ctx, command)
	if err != nil {
		return err
	}
	fmt.Printf("transfer %d: %s\n", t.Number, verdict)
	return nil
}
