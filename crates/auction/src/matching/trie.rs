//! Sequences of terms, found by walking a query rather than by scanning what is stored.
//!
//! It is a radix trie: a run of terms with no branch is one node. So a sequence costs its text and
//! at most two nodes, however many terms it has.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smol_str::SmolStr;

use crate::{PREFETCH_BATCH, prefetch, widen_hash};

/// Stands between the terms of a path. Normalized text has no line break.
pub const JOINT: &str = "\n";

/// Names a stored sequence for as long as it is stored. It may then be given to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

#[derive(Debug, Default)]
struct Node<V> {
    /// The terms that lead here from the parent.
    label: SmolStr,
    /// The length of the label's first term, which no sibling shares.
    first_bytes: u32,
    parent: NodeId,
    /// Its position among its parent's children.
    place: u32,
    /// A stored sequence ends here.
    is_stored: bool,
    children: Vec<NodeId>,
    value: V,
}

impl<V> Node<V> {
    fn first_term(&self) -> &str {
        &self.label[..self.first_bytes as usize]
    }

    fn later_terms(&self) -> impl Iterator<Item = &str> {
        terms(self.label.get(self.first_bytes as usize + 1..).unwrap_or_default())
    }
}

pub fn terms(path: &str) -> impl Iterator<Item = &str> {
    path.split_terminator('\n')
}

/// Several tries in one table. Their roots are the first nodes.
#[derive(Debug)]
pub struct Trie<V> {
    nodes: Vec<Node<V>>,
    free: Vec<NodeId>,
    /// Each node but the roots, by the hash of its parent and its first term.
    edges: HashTable<(u32, NodeId)>,
    hasher: RandomState,
}

impl<V> Index<NodeId> for Trie<V> {
    type Output = V;

    fn index(&self, id: NodeId) -> &V {
        &self.nodes[id.0 as usize].value
    }
}

impl<V> IndexMut<NodeId> for Trie<V> {
    fn index_mut(&mut self, id: NodeId) -> &mut V {
        &mut self.nodes[id.0 as usize].value
    }
}

impl<V: Default> Trie<V> {
    pub fn with_roots(roots: usize) -> Self {
        let nodes = (0..roots).map(|_| Node { is_stored: true, ..Node::default() }).collect();
        Self { nodes, free: Vec::new(), edges: HashTable::new(), hasher: RandomState::default() }
    }

    fn node(&self, id: NodeId) -> &Node<V> {
        &self.nodes[id.0 as usize]
    }

    fn node_mut(&mut self, id: NodeId) -> &mut Node<V> {
        &mut self.nodes[id.0 as usize]
    }

    pub fn add_root(&mut self) -> NodeId {
        self.nodes.push(Node { is_stored: true, ..Node::default() });
        NodeId(self.nodes.len() as u32 - 1)
    }

    pub fn is_empty(&self, root: NodeId) -> bool {
        self.node(root).children.is_empty()
    }

    fn hash(&self, parent: NodeId, term: &str) -> u32 {
        self.hasher.hash_one((parent, term)) as u32
    }

    /// The node whose label begins with `term`.
    pub fn child(&self, parent: NodeId, term: &str) -> Option<NodeId> {
        let hash = self.hash(parent, term);
        let is_it = |node: &Node<V>| node.parent == parent && node.first_term() == term;
        Some(self.edges.find(widen_hash(hash), |it| it.0 == hash && is_it(self.node(it.1)))?.1)
    }

    /// Reads the nodes that [`Trie::child`] will compare with these terms, and their values.
    pub fn prefetch<'a, T>(
        &self,
        parent: NodeId,
        terms: impl Iterator<Item = &'a str>,
        read: impl Fn(&V) -> T,
    ) {
        let mut likely = [NodeId::default(); PREFETCH_BATCH];
        for (id, term) in likely.iter_mut().zip(terms) {
            let hash = self.hash(parent, term);
            *id = self.edges.find(widen_hash(hash), |it| it.0 == hash).map_or(parent, |it| it.1);
        }
        let nodes = likely.iter().map(|id| self.node(*id));
        prefetch(nodes.map(|it| {
            (it.label.is_heap_allocated(), it.parent, it.children.len(), read(&it.value))
        }));
    }

    fn attach(&mut self, id: NodeId, parent: NodeId, label: SmolStr) {
        let first = terms(&label).next().unwrap_or_default();
        let (hash, first_bytes) = (self.hash(parent, first), first.len() as u32);
        self.edges.insert_unique(widen_hash(hash), (hash, id), |it| widen_hash(it.0));
        let place = self.node(parent).children.len() as u32;
        self.node_mut(parent).children.push(id);
        let node = self.node_mut(id);
        (node.label, node.first_bytes, node.parent, node.place) =
            (label, first_bytes, parent, place);
    }

    /// Gives the node's parent and label.
    fn detach(&mut self, id: NodeId) -> (NodeId, SmolStr) {
        let Node { parent, place, .. } = *self.node(id);
        let hash = self.hash(parent, self.node(id).first_term());
        self.edges.find_entry(widen_hash(hash), |it| it.1 == id).map(|entry| entry.remove()).ok();
        let siblings = &mut self.node_mut(parent).children;
        siblings.swap_remove(place as usize);
        if let Some(&moved) = siblings.get(place as usize) {
            self.node_mut(moved).place = place;
        }
        (parent, std::mem::take(&mut self.node_mut(id).label))
    }

    fn add_node(&mut self, parent: NodeId, label: &str) -> NodeId {
        let id = self.free.pop().unwrap_or_else(|| {
            self.nodes.push(Node::default());
            NodeId(self.nodes.len() as u32 - 1)
        });
        self.attach(id, parent, label.into());
        id
    }

    /// Stores a path unless it is stored, and also says whether it is new.
    pub fn insert(&mut self, root: NodeId, mut path: &str) -> (NodeId, bool) {
        let mut at = root;
        while let Some(term) = terms(path).next() {
            let Some(child) = self.child(at, term) else {
                at = self.add_node(at, path);
                break;
            };
            let label = &self.node(child).label;
            let alike = terms(label).zip(terms(path)).take_while(|(ours, theirs)| ours == theirs);
            let shared = alike.map(|(term, _)| term.len() + 1).sum::<usize>();
            at = if shared < label.len() {
                let (parent, label) = self.detach(child);
                let fork = self.add_node(parent, &label[..shared - 1]);
                self.attach(child, fork, label[shared..].into());
                fork
            } else {
                child
            };
            path = path.get(shared..).unwrap_or_default();
        }
        (at, !std::mem::replace(&mut self.node_mut(at).is_stored, true))
    }

    /// Forgets a stored path and its value.
    pub fn remove(&mut self, mut id: NodeId) {
        (self.node_mut(id).is_stored, self[id]) = (false, V::default());
        while !self.node(id).is_stored && self.node(id).children.len() < 2 {
            let (parent, label) = self.detach(id);
            if let Some(&only) = self.node(id).children.first() {
                let (_, rest) = self.detach(only);
                self.attach(only, parent, [&label, JOINT, &rest].concat().into());
            }
            *self.node_mut(id) = Node::default();
            self.free.push(id);
            id = parent;
        }
    }

    /// A node's root, and the terms that lead to it, in no order.
    pub fn path(&self, mut id: NodeId) -> (NodeId, Vec<String>) {
        let mut path = Vec::new();
        while !self.node(id).label.is_empty() {
            path.extend(terms(&self.node(id).label).map(str::to_owned));
            id = self.node(id).parent;
        }
        (id, path)
    }

    /// Finds what is stored under each run of adjacent terms, and counts the steps.
    pub fn runs(&self, root: NodeId, terms: &[&str], found: &mut Vec<NodeId>) -> usize {
        let mut steps = 0;
        for start in 0..terms.len() {
            let (mut at, mut rest) = (root, terms[start..].iter());
            while let Some(child) = rest.next().and_then(|term| self.child(at, term))
                && self.node(child).later_terms().all(|term| rest.next() == Some(&term))
            {
                found.extend(self.node(child).is_stored.then_some(child));
                at = child;
            }
            steps += terms.len() - start - rest.len();
        }
        steps
    }

    /// Finds what is stored under each subset of the terms, and counts the steps. The terms and the
    /// stored paths must be sorted.
    pub fn subsets(&self, at: NodeId, terms: &[&str], found: &mut Vec<NodeId>) -> usize {
        let after =
            |from: usize, term: &str| Some(from + terms[from..].binary_search(&term).ok()? + 1);
        let mut steps = 0;
        let mut visit = |child: NodeId, from: usize| {
            let node = self.node(child);
            let from = node.later_terms().inspect(|_| steps += 1).try_fold(from, after)?;
            found.extend(node.is_stored.then_some(child));
            if !node.children.is_empty() {
                steps += self.subsets(child, &terms[from..], found);
            }
            Some(())
        };
        // Whichever side is smaller is looked up in the other, so a long query is not quadratic.
        let children = &self.node(at).children;
        if children.len() < terms.len() {
            for &child in children {
                after(0, self.node(child).first_term()).and_then(|from| visit(child, from));
            }
        } else {
            for (place, term) in terms.iter().enumerate() {
                self.child(at, term).and_then(|child| visit(child, place + 1));
            }
        }
        steps + children.len().min(terms.len())
    }

    /// What the nodes in use take, roughly.
    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        let labels = self.nodes.iter().map(|node| node.label.len()).sum::<usize>();
        labels + (self.nodes.len() - self.free.len()) * size_of::<Node<V>>()
    }
}
