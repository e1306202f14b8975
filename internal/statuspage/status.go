package statuspage

import (
	"cmp"
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The types of this file are what the page reads. They are no interface for others.

type status struct {
	App, Version string
	Time         time.Time
	Replicas     []string
	Name, State  string
	Reason       string
	Rival        string
	Pairs        []string
	Transfer     view.Transfer
	Members      []member
	Layers       []layer
	Views        []change
	Viewless     bool
	Partitions   []Partition
}

type member struct {
	Name, Address, Role string
	Lag                 float64
}

type layer struct {
	Name     string
	Up, Down uint64
	Values   []value
}

type value struct {
	Name, Help string
	Value      float64
	Limit      int // of a queue
	Histogram  bool
	Count      uint64 // of a histogram, whose Value is the sum
}

type change struct {
	Time             time.Time
	Number           string
	Members, Joiners []string
}

// serveStatus describes the replica that the query names, or else the first.
func (p Process) serveStatus(w http.ResponseWriter, request *http.Request) {
	replicas := p.Replicas()
	if len(replicas) == 0 {
		http.Error(w, "no replica is running", http.StatusServiceUnavailable)
		return
	}
	all := replicaNames(replicas)
	chosen := max(0, slices.Index(all, request.FormValue("replica")))
	r := replicas[chosen]
	report, err := r.report(request.Context())
	st := status{
		App:      p.App,
		Version:  p.Version,
		Time:     time.Now(),
		Replicas: all,
		Name:     all[chosen],
		State:    r.Status.State.String(),
		Reason:   r.Status.Reason,
		Pairs:    r.Pairs,
		Transfer: r.Status.Transfer,
		Members:  members(&r, report),
		Layers:   layers(report),
		Viewless: r.Viewless,
	}
	if err == nil && r.lacksStatus() {
		st.Reason = cmp.Or(st.Reason, noStatus)
	}
	if err != nil {
		st.State = "stuck"
		st.Reason = err.Error()
	}
	if errors.Is(err, stack.ErrStopped) {
		st.State = "stopped"
	}
	if r.Partitions != nil {
		st.Partitions = r.Partitions()
	}
	if r.Status.Rival != 0 {
		st.Rival = r.Status.Rival.String()
	}
	for _, c := range slices.Backward(r.Views) {
		st.Views = append(st.Views, change{
			Time:    c.At,
			Number:  strconv.FormatUint(c.View.Number, 10),
			Members: names(leaderFirst(c.View)),
			Joiners: names(c.View.Joiners),
		})
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(st) // the client may have gone
}

func names(members []view.Member) (all []string) {
	for _, m := range members {
		all = append(all, m.Name)
	}
	return all
}

func fitsInJSON(n float64) bool { return !math.IsNaN(n) && !math.IsInf(n, 0) }

// lagMetric is shown in the table of members, and not among its layer's values.
const lagMetric = "member_lag_bytes"

func members(r *Replica, report stack.Report) (all []member) {
	v := r.Status.View
	lags := report.Samples(lagMetric)
	for _, m := range v.All() {
		row := member{Name: m.Name, Address: m.Addr.String(), Role: "member"}
		switch {
		case slices.Contains(r.Status.Absent, m.Name):
			row.Role = "absent"
		case v.IsJoiner(m.ID):
			row.Role = "joiner"
		case m.ID == v.Leader().ID && r.Status.State != view.Minority && !r.Viewless:
			row.Role = "leader"
		}
		i := slices.IndexFunc(lags, func(s stack.Sample) bool { return s.Of == m.Name })
		if i >= 0 && fitsInJSON(lags[i].Value) {
			row.Lag = lags[i].Value
		}
		all = append(all, row)
	}
	for _, name := range r.Status.Absent {
		if !slices.ContainsFunc(all, func(m member) bool { return m.Name == name }) {
			all = append(all, member{Name: name, Role: "absent"})
		}
	}
	return all
}

// layers returns the rows for a stack's layers, the top one first.
func layers(report stack.Report) (all []layer) {
	for i, name := range layerNames(report) {
		l := layer{Name: name, Up: report[i].Up, Down: report[i].Down}
		for _, m := range report[i].Metrics {
			for j, of := range sampleNames(m) {
				s := m.Samples[j]
				v := value{Name: strings.TrimSpace(m.Name + " " + of), Help: m.Help, Value: s.Value}
				if m.Kind == stack.KindHistogram {
					v.Histogram = true
					v.Count = observations(s)
				}
				isLag := m.Name == lagMetric && m.Label == "member"
				if !isLag && fitsInJSON(v.Value) {
					l.Values = append(l.Values, v)
				}
			}
		}
		for _, b := range report[i].Buffers {
			if b.Name != "inbox" || b.Size > 0 { // every layer has an inbox, so an empty one is left out
				l.Values = append(l.Values, value{Name: b.Name, Value: float64(b.Size), Limit: b.Limit})
			}
		}
		all = append(all, l)
	}
	slices.Reverse(all)
	return all
}

// leaderFirst returns a view's members in the order in which VIEW lists them.
func leaderFirst(v view.View) []view.Member {
	i := slices.Index(v.Members, v.Leader())
	if i <= 0 {
		return v.Members
	}
	return slices.Concat(v.Members[i:i+1], v.Members[:i], v.Members[i+1:])
}
