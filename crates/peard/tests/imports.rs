//! The modules of `peard`, `control` and `forward` import each other in no circle, so each can be read after those below it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{Item, ItemMod, ItemUse, UseTree, visit::Visit};

/// A module's path within its crate.
type Module = Vec<String>;

/// The paths that one file names, tests aside.
#[derive(Default)]
struct Paths(Vec<Vec<String>>);

impl Paths {
    fn add_tree(&mut self, tree: &UseTree, mut path: Vec<String>) {
        match tree {
            UseTree::Path(it) => {
                path.push(it.ident.to_string());
                return self.add_tree(&it.tree, path);
            }
            UseTree::Group(it) => {
                return it.items.iter().for_each(|it| self.add_tree(it, path.clone()));
            }
            UseTree::Name(it) => path.push(it.ident.to_string()),
            UseTree::Rename(it) => path.push(it.ident.to_string()),
            UseTree::Glob(_) => {}
        }
        self.0.push(path);
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_tree(&item.tree, Vec::new());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.0.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }

    /// `pub(crate)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_item_mod(&mut self, _: &ItemMod) {}
}

/// Reads a module and all below it.
fn read(folder: &Path, module: Module, all: &mut BTreeMap<Module, Paths>) {
    let base = folder.join(module.join("/"));
    let files = [base.join("lib.rs"), base.join("mod.rs"), base.with_extension("rs")];
    let text = files.iter().find_map(|file| fs::read_to_string(file).ok()).unwrap();
    let file = syn::parse_file(&text).unwrap();
    for item in &file.items {
        if let Item::Mod(child) = item
            && child.content.is_none()
            && child.ident != "tests"
        {
            read(folder, [&module[..], &[child.ident.to_string()]].concat(), all);
        }
    }
    all.entry(module).or_default().visit_file(&file);
}

/// Returns the module that a path leads into, if it is in this crate.
fn resolve(from: &Module, path: &[String], all: &BTreeMap<Module, Paths>) -> Module {
    let mut module = from.clone();
    for segment in path {
        match segment.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if all.contains_key(&[&module[..], std::slice::from_ref(segment)].concat()) => {
                module.push(segment.clone())
            }
            _ => break,
        }
    }
    module
}

/// Returns the modules that are in a circle or import one. A folder counts as importing all that its files do.
fn circles(folder: &Path) -> Vec<String> {
    let mut all = BTreeMap::new();
    read(folder, Module::new(), &mut all);
    let mut imports = BTreeSet::new();
    for (from, paths) in &all {
        for to in paths.0.iter().map(|path| resolve(from, path, &all)).filter(|to| to != from) {
            let common = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let branch = |module: &Module| module[..module.len().min(common + 1)].join("::");
            imports.extend([(from.join("::"), to.join("::")), (branch(from), branch(&to))]);
        }
    }
    loop {
        let importers: BTreeSet<_> = imports.iter().map(|(from, _)| from.clone()).collect();
        let before = imports.len();
        imports.retain(|(_, to)| importers.contains(to));
        if imports.len() == before {
            return importers.into_iter().collect();
        }
    }
}

#[test]
fn the_daemon_the_control_plane_and_the_packet_path_have_no_circle_of_imports() {
    for folder in ["src", "../control/src", "../forward/src"] {
        assert_eq!(circles(Path::new(folder)), [""; 0], "in {folder}");
    }
}

#[test]
fn a_circle_is_found_through_a_parent_and_between_folders() {
    let circles_of = |files: &[(&str, &str)]| {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("a")).unwrap();
        fs::write(folder.path().join("lib.rs"), "mod a; mod b;").unwrap();
        files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        circles(folder.path())
    };
    let through_parent =
        [("a/mod.rs", "mod x; pub use x::X;"), ("a/x.rs", "use super::A;"), ("b.rs", "")];
    assert_eq!(circles_of(&through_parent), ["a", "a::x"]);
    let between = [
        ("a/mod.rs", "mod x;"),
        ("a/x.rs", "fn f() { crate::b::g() }"),
        ("b.rs", "use crate::{a::A};"),
    ];
    assert_eq!(circles_of(&between), ["a", "a::x", "b"]);
}
