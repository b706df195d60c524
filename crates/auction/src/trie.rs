//! Sequences of terms, found by walking a query rather than by scanning what is stored.

use foldhash::HashMap;
use smol_str::SmolStr;

/// Joins the terms of a path. Normalized text has no line break.
const JOINT: char = '\n';

/// A trie whose nodes are named by their whole path.
#[derive(Debug)]
pub(crate) struct Trie<T> {
    nodes: HashMap<SmolStr, Node<T>>,
    /// The nodes whose values [`Trie::sort`] must put in order.
    unsorted: Vec<SmolStr>,
}

#[derive(Debug)]
struct Node<T> {
    values: Vec<T>,
    /// How many values are stored further down.
    below: u32,
    is_sorted: bool,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self { nodes: HashMap::default(), unsorted: Vec::new() }
    }
}

impl<T: Ord> Trie<T> {
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub fn insert(&mut self, terms: &[&str], value: T) {
        let Some((last, before)) = terms.split_last() else { return };
        let mut path = String::new();
        let fresh = || Node { values: Vec::new(), below: 0, is_sorted: true };
        for term in before {
            extend(&mut path, term);
            self.nodes.entry(path.as_str().into()).or_insert_with(fresh).below += 1;
        }
        extend(&mut path, last);
        let node = self.nodes.entry(path.as_str().into()).or_insert_with(fresh);
        if node.is_sorted && node.values.last().is_some_and(|last| *last > value) {
            node.is_sorted = false;
            self.unsorted.push(path.into());
        }
        node.values.push(value);
    }

    pub fn sort(&mut self) {
        for path in std::mem::take(&mut self.unsorted) {
            if let Some(node) = self.nodes.get_mut(&path) {
                node.values.sort();
                node.is_sorted = true;
            }
        }
    }

    /// Removes one value that `is_it` picks.
    pub fn remove(&mut self, terms: &[&str], is_it: impl Fn(&T) -> bool) {
        let mut path = String::new();
        terms.iter().for_each(|term| extend(&mut path, term));
        let Some(node) = self.nodes.get_mut(path.as_str()) else { return };
        let Some(at) = node.values.iter().rposition(is_it) else { return };
        node.values.remove(at);
        loop {
            if self.nodes.get(path.as_str()).is_some_and(|n| n.values.is_empty() && n.below == 0) {
                self.nodes.remove(path.as_str());
            }
            let Some(parent) = path.rfind(JOINT) else { return };
            path.truncate(parent);
            if let Some(node) = self.nodes.get_mut(path.as_str()) {
                node.below -= 1;
            }
        }
    }

    /// The values stored under one term alone.
    pub fn get(&self, term: &str) -> &[T] {
        self.nodes.get(term).map_or(&[], |node| &node.values)
    }

    /// Visits what is stored under each run of adjacent terms.
    pub fn runs<'a>(&'a self, terms: &[&str], visit: &mut impl FnMut(&'a [T])) {
        let mut path = String::new();
        for start in 0..terms.len() {
            path.clear();
            for term in &terms[start..] {
                extend(&mut path, term);
                let Some(node) = self.nodes.get(path.as_str()) else { break };
                visit(&node.values);
            }
        }
    }

    /// Visits what is stored under each subsequence of the terms.
    pub fn subsequences<'a>(&'a self, terms: &[&str], visit: &mut impl FnMut(&'a [T])) {
        self.descend(&mut String::new(), terms, visit);
    }

    fn descend<'a>(&'a self, path: &mut String, terms: &[&str], visit: &mut impl FnMut(&'a [T])) {
        let length = path.len();
        for (at, term) in terms.iter().enumerate() {
            extend(path, term);
            if let Some(node) = self.nodes.get(path.as_str()) {
                visit(&node.values);
                if node.below > 0 {
                    self.descend(path, &terms[at + 1..], visit);
                }
            }
            path.truncate(length);
        }
    }
}

fn extend(path: &mut String, term: &str) {
    if !path.is_empty() {
        path.push(JOINT);
    }
    path.push_str(term);
}
