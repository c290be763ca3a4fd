package aggregate

import "github.com/keysplit/keysplit/partial"

// Path leads to a field of a value, for those who need the field and no aggregate.
type Path struct{ path path }

// ParsePath reads a path as an aggregate's argument has it.
func ParsePath(text string) (Path, error) {
	p, err := parsePath(text)
	return Path{p}, err
}

func (p Path) String() string { return p.path.text }

// Steps returns the names and indexes along the path, unescaped.
func (p Path) Steps() []string {
	names := make([]string, len(p.path.steps))
	for i, s := range p.path.steps {
		names[i] = s.name
	}
	return names
}

// Paths returns the paths that a built-in aggregate reads in each record.
func Paths(a partial.Aggregate) (paths []Path) {
	if s, ok := a.(*spec); ok {
		for _, f := range s.fieldFuncs {
			if f != nil {
				paths = append(paths, Path{f.source()})
			}
		}
	}
	return paths
}

// Names returns the names of a built-in aggregate's parts, which are the fields of its partials.
func Names(a partial.Aggregate) (names []string) {
	if s, ok := a.(*spec); ok && !s.lone() {
		for _, t := range s.terms {
			names = append(names, t.name)
		}
	}
	return names
}

// Find returns the JSON text of the field, or "" if there is none. It does not
// check that the rest of the value is JSON. The text shares value's memory.
func (p Path) Find(value []byte) string { return p.path.find(view(Unwrap(value))) }
