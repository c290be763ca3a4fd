package aggregate

// Path leads to a field of a value, for those who need the field and no aggregate.
type Path struct{ path path }

// ParsePath reads a path as an aggregate's argument has it.
func ParsePath(text string) (Path, error) {
	p, err := parsePath(text)
	return Path{p}, err
}

func (p Path) String() string { return p.path.text }

// Find returns the JSON text of the field, or "" if there is none. It does not
// check that the rest of the value is JSON. The text shares value's memory.
func (p Path) Find(value []byte) string { return p.path.find(trimSpace(view(value))) }
