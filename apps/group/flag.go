package group

// A flag is a bool for which a goroutine can wait in a select. The endpoint's lock guards it.
type flag struct {
	isSet bool
	ch    chan struct{}
}

// raised returns a channel that is closed once the flag is set.
func (f *flag) raised() <-chan struct{} {
	if f.ch == nil {
		f.ch = make(chan struct{})
	}
	return f.ch
}

func (f *flag) set(on bool) {
	if on == f.isSet {
		return
	}
	f.isSet = on
	if on {
		f.raised()
		close(f.ch)
	} else {
		f.ch = nil
	}
}
